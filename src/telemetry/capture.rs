//! Writes the frames of both sides to a pcapng file.
//!
//! The relay sees frames and not packets, so each frame gets made-up IP and TCP or UDP headers with
//! the real addresses. TLS links show their frames decrypted.

use std::{
    fs::{self, File, TryLockError},
    io::{self, BufWriter, Read, Write},
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
        mpsc::{self, Receiver, SyncSender},
    },
    thread::{self, JoinHandle},
    time::{Duration, SystemTime},
};

use etherparse::PacketBuilder;
use pcap_file::{
    DataLink,
    pcapng::{
        PcapNgWriter,
        blocks::{
            enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption},
            interface_description::InterfaceDescriptionBlock,
            opt_common::CommonOption,
        },
    },
};

use crate::protocol::mc::hide_passwords;

/// Frames that wait for the disk. More are dropped: a slow disk must not slow the plant.
const BACKLOG: usize = 4096;
/// Wireshark decodes MODBUS/TCP, and tells requests from replies, only on this port.
const MODBUS_PORT: u16 = 502;
/// More than a packet's headers and comment take in the file.
const PACKET_OVERHEAD: u64 = 256;
const PCAPNG_MAGIC: [u8; 4] = [0x0A, 0x0D, 0x0D, 0x0A];

/// A handle to the capture file.
#[derive(Clone, Debug)]
pub(crate) struct Capture {
    packets: SyncSender<Option<Packet>>,
    /// The bytes so far. Each connection's sequence numbers start there, or one from a port that was
    /// used before would show as retransmissions.
    bytes: Arc<AtomicU32>,
}

/// Writes the last frames when it is dropped.
#[derive(Debug)]
pub(crate) struct CaptureGuard(Capture, Option<JoinHandle<()>>);

/// A connection as the capture shows it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Conversation {
    pub client: SocketAddr,
    pub server: SocketAddr,
    pub is_udp: bool,
    pub is_modbus: bool,
    pub we_are_client: bool,
}

/// Copies one connection's frames.
#[derive(Debug)]
pub(crate) struct Tap {
    capture: Capture,
    conversation: Conversation,
    follows_password: bool,
    /// TCP's sequence numbers: the client's, then the server's.
    sequence: [u32; 2],
}

#[derive(Debug)]
struct Packet {
    time: Duration,
    conversation: Conversation,
    from_client: bool,
    sequence: [u32; 2],
    frame: Vec<u8>,
}

impl Capture {
    /// When the file would pass `limit` bytes it becomes `<path>.1`, and a new one is begun.
    pub fn open(path: &Path, limit: u64) -> io::Result<(Self, CaptureGuard)> {
        let mut start = [0; 4];
        if File::open(path).and_then(|mut file| file.read(&mut start)).is_ok_and(|size| size > 0)
            && start != PCAPNG_MAGIC
        {
            return Err(io::Error::other("the file exists and is not a capture, so it is left alone"));
        }
        let (file, (sender, packets)) = (CaptureFile::create(path)?, mpsc::sync_channel(BACKLOG));
        let write = move || {
            if let Err(error) = file.write_all(&packets, limit) {
                tracing::error!("the capture has stopped: {error}");
            }
        };
        let thread = thread::Builder::new().name("capture".to_owned()).spawn(write)?;
        let capture = Self { packets: sender, bytes: Arc::new(AtomicU32::new(1)) };
        Ok((capture.clone(), CaptureGuard(capture, Some(thread))))
    }

    pub fn tap(&self, conversation: Conversation) -> Box<Tap> {
        Box::new(Tap {
            capture: self.clone(),
            conversation,
            sequence: [self.bytes.load(Relaxed); 2],
            follows_password: false,
        })
    }
}

impl Drop for CaptureGuard {
    fn drop(&mut self) {
        // The thread may have ended with an error, which it has logged.
        let _ = self.0.packets.send(None);
        let _ = self.1.take().map(JoinHandle::join);
    }
}

impl Tap {
    pub fn record(&mut self, frame: &[u8], is_ours: bool) {
        let (from_client, mut frame) = (is_ours == self.conversation.we_are_client, frame.to_vec());
        if frame.is_empty() {
            return;
        }
        let follows_password = hide_passwords(&mut frame, from_client && self.follows_password);
        self.follows_password = if from_client { follows_password } else { self.follows_password };
        let (sequence, [client, server]) = (self.sequence, &mut self.sequence);
        let own = if from_client { client } else { server };
        let size = u32::try_from(frame.len()).unwrap_or(0);
        *own = own.wrapping_add(size);
        self.capture.bytes.fetch_add(size, Relaxed);
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        // A frame that is dropped shows as a missing TCP segment.
        let _ = self.capture.packets.try_send(Some(Packet {
            time,
            conversation: self.conversation,
            from_client,
            sequence,
            frame,
        }));
    }
}

struct CaptureFile {
    path: PathBuf,
    writer: PcapNgWriter<BufWriter<File>>,
    size: u64,
}

impl CaptureFile {
    fn create(path: &Path) -> io::Result<Self> {
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return Err(io::Error::other("another relay is capturing to it"));
        }
        // A pipe to Wireshark has no length.
        if file.metadata()?.is_file() {
            file.set_len(0)?;
        }
        let mut writer = PcapNgWriter::new(BufWriter::new(file)).map_err(io::Error::other)?;
        writer.write_pcapng_block(InterfaceDescriptionBlock::new(DataLink::RAW, 0)).map_err(io::Error::other)?;
        writer.get_mut().flush()?;
        Ok(Self { path: path.to_owned(), writer, size: PACKET_OVERHEAD })
    }

    fn write_all(mut self, packets: &Receiver<Option<Packet>>, limit: u64) -> io::Result<()> {
        loop {
            let next = match packets.try_recv() {
                Ok(next) => next,
                // The file can be opened whenever the relay is quiet.
                Err(_) => self.writer.get_mut().flush().map(|()| packets.recv().ok().flatten())?,
            };
            let Some(packet) = next else { return self.writer.get_mut().flush() };
            if self.size + packet.frame.len() as u64 + PACKET_OVERHEAD > limit {
                self.writer.get_mut().flush()?;
                fs::rename(&self.path, self.path.with_added_extension("1"))?;
                self = Self::create(&self.path)?;
            }
            // Only a datagram too large for its made-up headers has no block.
            if let Some(block) = packet.block() {
                self.size += self.writer.write_pcapng_block(block).map_err(io::Error::other)? as u64;
            }
        }
    }
}

impl Packet {
    fn block(&self) -> Option<EnhancedPacketBlock<'static>> {
        let Conversation { client, server, is_udp, is_modbus, .. } = self.conversation;
        let shown = if is_modbus { SocketAddr::new(server.ip(), MODBUS_PORT) } else { server };
        let [asked, answered] = self.sequence;
        let (from, to, sequence, acknowledged) =
            if self.from_client { (client, shown, asked, answered) } else { (shown, client, answered, asked) };
        let as_v6 = |ip: IpAddr| match ip {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
            IpAddr::V6(ip) => ip.octets(),
        };
        let ip = match (from.ip().to_canonical(), to.ip().to_canonical()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
            (from, to) => PacketBuilder::ipv6(as_v6(from), as_v6(to), 64),
        };
        let mut data = Vec::new();
        match is_udp {
            true => ip.udp(from.port(), to.port()).write(&mut data, &self.frame),
            false => {
                ip.tcp(from.port(), to.port(), sequence, u16::MAX).psh().ack(acknowledged).write(&mut data, &self.frame)
            }
        }
        .ok()?;
        let comment = (shown != server)
            .then(|| CommonOption::Comment(format!("the server's real port is {}", server.port()).into()));
        Some(EnhancedPacketBlock {
            interface_id: 0,
            timestamp: self.time,
            original_len: u32::try_from(data.len()).ok()?,
            data: data.into(),
            options: comment.map(EnhancedPacketOption::Common).into_iter().collect(),
        })
    }
}
