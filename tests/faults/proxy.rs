//! The bad networks between the relays. The relay link has a checksum, so any byte may be damaged.

use std::{
    collections::{HashMap, hash_map::Entry},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream, UdpSocket,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::watch,
};

use crate::{
    plant::HOP_TIMEOUT,
    plc::pause_for,
    world::{Dice, World},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Over UDP, others overtake it.
    Delay,
    /// It arrives after its deadline.
    HoldUp,
    Drop,
    Duplicate,
    Split,
    Corrupt,
    HangUp,
}

use Fault::*;

pub const TCP_FAULTS: &[Fault] = &[Delay, HoldUp, Drop, Duplicate, Split, Corrupt, HangUp];
pub const UDP_FAULTS: &[Fault] = &[Delay, HoldUp, Drop, Duplicate, Split, Corrupt];

/// Where the next relay listens, while it runs.
pub type Target = watch::Receiver<Option<SocketAddr>>;

/// What becomes of some bytes: pieces, each after its pause. `None` hangs up.
fn mangle(dice: &Dice<Fault>, bytes: &[u8]) -> Option<Vec<(Duration, Vec<u8>)>> {
    let (now, a_while) = (Duration::ZERO, || Duration::from_millis(dice.below(20) as u64));
    let mut bytes = bytes.to_vec();
    Some(match dice.roll() {
        None => vec![(now, bytes)],
        Some(Delay) => vec![(a_while(), bytes)],
        Some(HoldUp) => vec![(HOP_TIMEOUT, bytes)],
        Some(Drop) => Vec::new(),
        Some(Duplicate) => vec![(now, bytes.clone()), (a_while(), bytes)],
        Some(Split) => {
            let tail = bytes.split_off(dice.below(bytes.len()));
            vec![(now, bytes), (a_while(), tail)]
        }
        Some(Corrupt) => {
            let at = dice.below(bytes.len());
            bytes[at] ^= 1 << dice.below(8);
            vec![(now, bytes)]
        }
        Some(HangUp) => return None,
    })
}

pub async fn tcp(target: Target, world: &Arc<World>) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, dice) =
        (listener.local_addr().unwrap(), Arc::new(Dice::new(world, "TCP link fault", TCP_FAULTS, 150)));
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let (target, dice) = (*target.borrow(), dice.clone());
            tokio::spawn(async move {
                let mut far = TcpStream::connect(target?).await.ok()?;
                near.set_nodelay(true).and(far.set_nodelay(true)).ok()?;
                let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
                tokio::select! {
                    end = pump(from_near, to_far, &dice) => end,
                    end = pump(from_far, to_near, &dice) => end,
                }
            });
        }
    });
    address
}

async fn pump(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, dice: &Dice<Fault>) -> Option<()> {
    let mut input = [0; 1024];
    loop {
        let size = from.read(&mut input).await.ok().filter(|&size| size > 0)?;
        for (pause, piece) in mangle(dice, &input[..size])? {
            pause_for(pause).await;
            to.write_all(&piece).await.ok()?;
        }
    }
}

pub async fn udp(target: Target, world: &Arc<World>) -> SocketAddr {
    let bind = async || Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let near = bind().await;
    let (address, dice) = (near.local_addr().unwrap(), Arc::new(Dice::new(world, "UDP link fault", UDP_FAULTS, 150)));
    tokio::spawn(async move {
        let (mut input, mut far_sockets) = ([0; 2048], HashMap::new());
        while let Ok((size, sender)) = near.recv_from(&mut input).await {
            if let Entry::Vacant(slot) = far_sockets.entry(sender) {
                let (far, near, dice) = (bind().await, near.clone(), dice.clone());
                slot.insert(far.clone());
                tokio::spawn(async move {
                    while let Ok((size, _)) = far.recv_from(&mut input).await {
                        pass_on(&dice, &input[..size], &near, move || Some(sender));
                    }
                });
            }
            // A datagram that was held up may meet the next relay after its restart.
            let target = target.clone();
            pass_on(&dice, &input[..size], &far_sockets[&sender], move || *target.borrow());
        }
    });
    address
}

fn pass_on(
    dice: &Dice<Fault>,
    datagram: &[u8],
    socket: &Arc<UdpSocket>,
    to: impl Fn() -> Option<SocketAddr> + Send + 'static,
) {
    let (pieces, socket) = (mangle(dice, datagram).unwrap_or_default(), socket.clone());
    tokio::spawn(async move {
        for (pause, piece) in pieces {
            pause_for(pause).await;
            let to = to()?;
            socket.send_to(&piece, to).await.ok()?;
        }
        Some(())
    });
}
