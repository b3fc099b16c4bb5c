//! TCP and UDP behind one face.
//!
//! The relay sends each frame in one write, so one read here is one frame. Tests that pipeline
//! over TCP use `support::Peer`, which goes by the length fields.

use std::{net::SocketAddr, sync::Arc};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream, UdpSocket, tcp::OwnedWriteHalf},
    sync::{Mutex, mpsc},
    task::JoinSet,
};

use crate::support::{Peer, hex, soon};

const MAX_FRAME: usize = 65_536;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Tcp,
    Udp,
}

impl Transport {
    pub const BOTH: [Self; 2] = [Self::Tcp, Self::Udp];

    pub fn key(self) -> &'static str {
        match self {
            Self::Tcp => "transport = 'tcp'\n",
            Self::Udp => "transport = 'udp'\n",
        }
    }
}

/// A client's end.
pub enum Line {
    Tcp(TcpStream),
    Udp(UdpSocket),
}

impl Line {
    pub async fn open(address: SocketAddr, transport: Transport) -> Self {
        if transport == Transport::Tcp {
            return Self::Tcp(Peer::connect(address).await.0);
        }
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        socket.connect(address).await.unwrap();
        Self::Udp(socket)
    }

    pub async fn send(&mut self, frame: &[u8]) {
        match self {
            Self::Tcp(stream) => stream.write_all(frame).await.unwrap(),
            Self::Udp(socket) => _ = socket.send(frame).await.unwrap(),
        }
    }

    /// Empty once the relay has closed the connection.
    pub async fn receive(&mut self) -> Vec<u8> {
        let mut frame = Vec::with_capacity(MAX_FRAME);
        match self {
            Self::Tcp(stream) => _ = soon(stream.read_buf(&mut frame)).await,
            Self::Udp(socket) => _ = soon(socket.recv_buf(&mut frame)).await.unwrap(),
        }
        frame
    }

    pub async fn ask(&mut self, request: &[u8]) -> Vec<u8> {
        self.send(request).await;
        self.receive().await
    }
}

/// A station that the test plays by hand. It takes any number of connections.
pub struct Stub {
    pub address: SocketAddr,
    heard: mpsc::UnboundedReceiver<Heard>,
    _task: JoinSet<()>,
}

/// A request that has reached a [`Stub`].
pub struct Heard {
    pub frame: Vec<u8>,
    pub from: SocketAddr,
    back: Back,
}

enum Back {
    Tcp(Arc<Mutex<OwnedWriteHalf>>),
    Udp(Arc<UdpSocket>),
}

impl Stub {
    pub async fn open(transport: Transport) -> Self {
        Self::at("127.0.0.1:0".parse().unwrap(), transport).await
    }

    pub async fn at(address: SocketAddr, transport: Transport) -> Self {
        let ((tell, heard), mut task) = (mpsc::unbounded_channel(), JoinSet::new());
        let address = if transport == Transport::Tcp {
            let listener = TcpListener::bind(address).await.unwrap();
            let address = listener.local_addr();
            task.spawn(hear_connections(listener, tell));
            address
        } else {
            let socket = Arc::new(UdpSocket::bind(address).await.unwrap());
            task.spawn(hear_datagrams(socket.clone(), tell));
            socket.local_addr()
        };
        Self { address: address.unwrap(), heard, _task: task }
    }

    pub async fn next(&mut self) -> Heard {
        soon(self.wait()).await
    }

    /// Like [`Self::next`], without its time limit.
    pub async fn wait(&mut self) -> Heard {
        self.heard.recv().await.unwrap()
    }

    pub fn has_heard_nothing(&self) -> bool {
        self.heard.is_empty()
    }

    /// Sends `request` on `line`, and answers what comes of it with `answer`'s bytes. Returns the
    /// frame that reached the station and the one that reached the client.
    pub async fn exchange(
        &mut self,
        line: &mut Line,
        request: &[u8],
        answer: impl FnOnce(&[u8]) -> Vec<u8>,
    ) -> (Vec<u8>, Vec<u8>) {
        line.send(request).await;
        let heard = tokio::select! {
            heard = self.next() => heard,
            reply = line.receive() => panic!("the relay itself answered {request:02X?} with {reply:02X?}"),
        };
        heard.answer(&answer(&heard.frame)).await;
        (heard.frame, line.receive().await)
    }
}

async fn hear_connections(listener: TcpListener, tell: mpsc::UnboundedSender<Heard>) {
    let mut connections = JoinSet::new();
    while let Ok((stream, from)) = listener.accept().await {
        let (mut input, output) = Peer::new(stream).0.into_split();
        let (output, tell) = (Arc::new(Mutex::new(output)), tell.clone());
        connections.spawn(async move {
            let mut buffer = vec![0; MAX_FRAME];
            while let Ok(size @ 1..) = input.read(&mut buffer).await {
                _ = tell.send(Heard { frame: buffer[..size].to_vec(), from, back: Back::Tcp(output.clone()) });
            }
        });
    }
}

async fn hear_datagrams(socket: Arc<UdpSocket>, tell: mpsc::UnboundedSender<Heard>) {
    let mut buffer = vec![0; MAX_FRAME];
    loop {
        // Some systems report here that an earlier reply found its port closed.
        let Ok((size, from)) = socket.recv_from(&mut buffer).await else { continue };
        _ = tell.send(Heard { frame: buffer[..size].to_vec(), from, back: Back::Udp(socket.clone()) });
    }
}

impl Heard {
    /// A late answer may find the connection gone, which is no error.
    pub async fn answer(&self, bytes: &[u8]) {
        match &self.back {
            Back::Tcp(output) => _ = output.lock().await.write_all(bytes).await,
            Back::Udp(socket) => _ = socket.send_to(bytes, self.from).await,
        }
    }

    /// Answers a 3E or 4E request with success and this data.
    pub async fn succeed(&self, data: &str) {
        self.answer(&super::reply_to(&self.frame, 0, &hex(data))).await;
    }

    pub async fn hang_up(&self) {
        if let Back::Tcp(output) = &self.back {
            _ = output.lock().await.shutdown().await;
        }
    }
}
