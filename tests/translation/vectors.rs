//! Frames from the manuals and from other libraries, which `vectors/` holds with their sources.

use melrelay::Simulator;

use crate::{
    peers::{
        Code::{self, Ascii, Binary},
        Frames, Limits, Line, Plc, Rig, Stub,
        Transport::Tcp,
        body, data, framed, parts, reply_to, station, text,
    },
    support::{Peer, hex},
};

struct Vector {
    name: &'static str,
    request: Vec<u8>,
    reply: Vec<u8>,
}

fn read(file: &'static str) -> Vec<Vector> {
    let rows = file.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    rows.map(|row| {
        let mut fields = row.split(' ');
        let name = fields.next().unwrap();
        let mut frame = || fields.next().map(if name.contains("-ascii-") { text } else { hex }).unwrap_or_default();
        Vector { name, request: frame(), reply: frame() }
    })
    .collect()
}

/// The clients' timers are set to 0, since a slow machine might miss them.
fn mc_vectors() -> Vec<Vector> {
    let mut vectors = read(include_str!("vectors/mc.txt"));
    for vector in &mut vectors {
        vector.request = vector.without_timer(&vector.request);
    }
    vectors
}

fn named(name: &str) -> Vector {
    mc_vectors().into_iter().find(|vector| vector.name == name).unwrap()
}

impl Vector {
    fn code(&self) -> Code {
        if self.name.contains("-ascii-") { Ascii } else { Binary }
    }

    fn frames(&self) -> Frames {
        match &self.name[..2] {
            "1e" => Frames::Mc1e(self.code()),
            "3e" => Frames::Mc3e(self.code()),
            _ => Frames::Mc4e(self.code()),
        }
    }

    fn without_timer(&self, request: &[u8]) -> Vec<u8> {
        match self.frames() {
            Frames::Mc1e(Binary) => [&request[..2], &[0, 0], &request[4..]].concat(),
            Frames::Mc1e(Ascii) => [&request[..4], b"0000", &request[8..]].concat(),
            _ => framed(parts(request).0, 0, body(request)),
        }
    }

    /// Its reply as the answer to `request`, or a refusal if it has no reply.
    fn answer(&self, request: &[u8]) -> Vec<u8> {
        match (self.frames(), self.reply.is_empty(), self.code()) {
            (Frames::Mc1e(_), false, _) => self.reply.clone(),
            (Frames::Mc1e(_), true, Binary) => vec![request[0] | 0x80, 0x55],
            (Frames::Mc1e(_), true, Ascii) => vec![request[0] + 8, request[1], b'5', b'5'],
            (_, false, _) => reply_to(request, parts(&self.reply).1, body(&self.reply)),
            (_, true, Binary) => reply_to(request, 0x4010, &[&hex("00 FF FF03 00"), &body(request)[..4]].concat()),
            (_, true, Ascii) => reply_to(request, 0x4010, &[&text("00 FF 03FF 00"), &body(request)[..8]].concat()),
        }
    }

    /// The relay keeps these to itself.
    fn ends_at_the_listener(&self) -> bool {
        self.name.contains("lock") && !self.name.contains("block") || self.name.contains("monitor")
    }

    /// Checks that it reaches a station as `other`, and that the reply to that comes back as its own.
    async fn arrives_as(&self, other: &Self) {
        let (rig, mut stub) =
            Rig::and_stub(&(other.frames().keys() + "[[route]]\nnetwork = 'default'\nvia = '1/1'")).await;
        let (heard, reply) = stub.exchange(&mut rig.mc().await, &self.request, |heard| other.answer(heard)).await;
        let mut heard = other.without_timer(&heard);
        if let Frames::Mc4e(code) = other.frames() {
            // The serial number on the link is the relay's own.
            let serial = if code == Ascii { 4..8 } else { 2..4 };
            heard[serial.clone()].copy_from_slice(&other.request[serial]);
        }
        let mut expected = other.request.clone();
        if other.code() == Ascii {
            // What the relay writes is in upper case: a 1E header, or all of a frame that changes code.
            let written = if self.code() == Ascii { 8 } else { expected.len() };
            expected[..written].make_ascii_uppercase();
        }
        assert_eq!(heard, expected, "{} as {}", self.name, other.name);
        assert_eq!(reply, self.answer(&self.request), "{} as {}", self.name, other.name);
    }
}

#[tokio::test]
async fn mc_frames_reach_a_station_of_their_own_dialect_unchanged() {
    let vectors = mc_vectors();
    assert_eq!(vectors.len(), 70);
    for vector in vectors.iter().filter(|vector| !vector.ends_at_the_listener()) {
        vector.arrives_as(vector).await;
    }
}

#[tokio::test]
async fn mc_frames_become_their_twins_in_the_other_code() {
    let (vectors, mut twins) = (mc_vectors(), 0);
    for ascii in vectors.iter().filter(|vector| vector.code() == Ascii && !vector.ends_at_the_listener()) {
        let name = ascii.name.replace("-ascii-", "-bin-").replace("-lower-case", "");
        // A-series programs have no place in the typed model, so they keep their code.
        let is_program = name.contains("program") || name.contains("set-values");
        if let Some(binary) = vectors.iter().find(|vector| vector.name == name && !is_program) {
            ascii.arrives_as(binary).await;
            binary.arrives_as(ascii).await;
            twins += 1;
        }
    }
    assert_eq!(twins, 21);
}

#[tokio::test]
async fn the_simulator_gives_the_replies_of_aslmps_simulator() {
    let mut from_aslmp = mc_vectors();
    from_aslmp.retain(|Vector { name, reply, .. }| {
        // The model is each simulator's own, and so is the lack of buffer memory.
        !reply.is_empty() && !["manual", "model", "refused"].iter().any(|word| name.contains(word))
    });
    assert_eq!(from_aslmp.len(), 26);
    let simulator = Simulator::start("127.0.0.1:0".parse().unwrap()).await.unwrap();
    let mut line = Line::open(simulator.address(), Tcp).await;
    for Vector { name, request, reply } in from_aslmp {
        assert_eq!(line.ask(&request).await, reply, "{name}");
    }
}

#[tokio::test]
async fn password_frames_end_at_the_listener() {
    let (rig, stub) = Rig::and_stub("").await;
    let mut line = rig.mc().await;
    for name in ["3e-bin-unlock", "3e-ascii-unlock", "3e-bin-lock", "4e-bin-unlock-iqr"] {
        assert_eq!(line.ask_mc(&named(name).request).await, data(""), "{name}");
    }
    assert!(stub.has_heard_nothing());
}

#[tokio::test]
async fn a_clients_faulty_frame_means_what_it_says_and_not_what_was_meant() {
    let (rig, plc) = Rig::and_plc(Frames::Mc3e(Binary), "").await;
    let mut line = rig.mc().await;
    line.ask_mc(&named("3e-ascii-client-fault-hex-device").request).await.unwrap();
    assert_eq!(line.ask_1e(&named("1e-bin-client-fault-field-order").request).await, Err(0x56));
    assert_eq!(plc.requests(), [format!("0401 X{}x1", 0x32)]);
}

#[tokio::test]
async fn the_manuals_write_to_block_3_lands_in_zr() {
    let (rig, plc) = Rig::and_plc(Frames::Mc3e(Binary), "").await;
    let vector = named("1e-ascii-manual-write-extension-registers");
    assert_eq!(rig.mc().await.ask(&vector.request).await, vector.reply);
    assert_eq!(plc.get("ZR", 2 * 8192 + 100, 3), [0x0109, 0x9876, 0x1234]);
}

#[tokio::test]
async fn modbus_frames_get_the_replies_of_other_servers_from_a_plc() {
    let plc = Plc::start(Frames::Mc3e(Binary), Tcp, Limits::NONE).await;
    plc.set("X", 0x1F, &[1]);
    plc.set("D", 3500, &[0x1234, 0xABCD]);
    let (mut refusing, silent) = (Stub::open(Tcp).await, Stub::open(Tcp).await);
    let file = [
        "[[listen]]\nprotocol = 'modbus'\nbind = '127.0.0.1:0'\nlocal = '1/1'\n",
        "units = { 1 = '1/2', 4 = '1/4', 6 = '1/4', 11 = '1/11' }\n",
        &station("1/1", plc.address, ""),
        &station("1/2", plc.address, "map = 'manual'"),
        &station("1/4", refusing.address, ""),
        &station("1/11", silent.address, "timeout = '20ms'"),
        "[map.manual]\ninput_registers = [{ start = 3499, device = 'D3500', count = 5500 }]",
    ];
    let relay = crate::support::start(&file.concat()).await;
    let mut client = Peer::connect(relay.addresses()[0]).await;
    let vectors = read(include_str!("vectors/modbus.txt"));
    assert_eq!(vectors.len(), 40);
    for Vector { name, request, reply } in vectors {
        client.send(&request).await;
        if let Some(end_code) = [(4, 0x0055), (6, 0xC0B2)].iter().find(|row| row.0 == request[6]).map(|row| row.1) {
            let heard = refusing.next().await;
            heard.answer(&reply_to(&heard.frame, end_code, &hex("00 FF FF03 00 0000 0000"))).await;
        }
        assert_eq!(client.take(reply.len()).await, reply, "{name}");
    }
    assert_eq!(plc.get("W", 0x1A, 1), [0xBEEF]);
    assert_eq!(plc.get("M", 100, 10), [1, 0, 1, 1, 0, 0, 1, 1, 1, 0]);
    assert_eq!(plc.get("ZR", 40_007, 3), [0x06AF, 0x04BE, 0x100D]);
}
