//! What a codec writes, it reads back.

use bytes::BytesMut;
use proptest::{collection::vec, option, prelude::*, sample::select};

use super::{link::route, seeded, strategies::*};
use crate::protocol::{
    Command, Dialect, Framed, Payload, Reply,
    device::{Device, IoRadix, Kind},
    field::{Code, DeviceFormat, Radix},
    mc::{
        self,
        frame::{Direction, Frame, Header},
    },
    mc1e, modbus,
    op::{Access, Data, Op, Span},
    station::MonitoringTimer,
};

/// Any values that could answer `op`.
fn answer(op: &Op, seed: u64) -> Data {
    match op {
        Op::Read(access) | Op::WriteRead { read: access, .. } => Data::Values(values(access, seed)),
        _ => Data::NONE,
    }
}

pub(super) fn radix() -> impl Strategy<Value = Radix> {
    (select(&[IoRadix::Hex, IoRadix::Octal][..]), any::<bool>()).prop_map(|(io, decimal_zr)| Radix { io, decimal_zr })
}

/// Numbers of every length.
fn number() -> impl Strategy<Value = u32> {
    (any::<u32>(), 0..32).prop_map(|(number, shift)| number >> shift)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn requests_and_replies_round_trip((payload, op) in prop_oneof![4 => any_request(), 1 => plain()], seed: u64) {
        prop_assert_eq!(Command::from(payload.clone()).op, Ok(op.clone()));
        let reply = payload.encode_reply(&op, &answer(&op, seed)).unwrap();
        prop_assert!(payload.reply_size(&op).is_none_or(|size| size == reply.data.len()));
        prop_assert_eq!(payload.decode_reply(&op, &reply.data), Ok(answer(&op, seed)));
    }

    #[test]
    fn a_device_is_written_exactly_or_not_at_all(
        kind in select(Kind::ALL),
        number in prop_oneof![number(), 8990..9266_u32, 990..1266_u32],
        dialect in dialect(),
        format in select(&[DeviceFormat::Ql, DeviceFormat::IqR][..]),
        radix in radix(),
    ) {
        let op = Op::Read(Access::batch(Span::of(Device::new(kind, number), 1)));
        if let Ok(payload) = Payload::build(&op, dialect, mc::Style { format, radix }) {
            let Ok(Op::Read(read)) = Command::from(payload).op else { panic!("it is no read") };
            prop_assert_eq!(read.spans[0].head, Device::new(kind, number));
        }
    }

    #[test]
    fn a_devices_name_round_trips(kind in select(Kind::ALL), number in 0..0x1_0000_u32, radix in radix()) {
        let device = Device::new(kind, number);
        prop_assert_eq!(Device::parse(&device.name(radix.io), radix.io), Ok(device));
    }

    #[test]
    fn a_body_changes_code_and_back((payload, _) in request(mc_dialect()), other in code(), radix in radix()) {
        let back = match payload.dialect {
            Dialect::Mc(code) => {
                let message = mc::Message::parse(&payload.body, code, Radix::default()).unwrap();
                let there = message.to_body(other, DeviceFormat::IqR, radix).unwrap();
                mc::Message::parse(&there, other, radix).unwrap().to_body(code, message.id.format(), Radix::default())
            }
            Dialect::Mc1e(code) => mc1e::recode(&mc1e::recode(&payload.body, code, other).unwrap(), other, code),
            _ => unreachable!(),
        };
        prop_assert_eq!(back, Ok(payload.body));
    }

    #[test]
    fn a_3e_or_4e_frame_round_trips_and_is_partial_until_it_is_whole(
        header in (code(), option::of(any::<u16>()), route()).prop_map(|(code, serial, route)| Header { code, serial, route }),
        direction in select(&[Direction::Request, Direction::Reply][..]),
        first: u16,
        body in vec(any::<u8>(), 0..100),
    ) {
        let mut bytes = BytesMut::new();
        match direction {
            Direction::Request => header.write_request(MonitoringTimer(first), &body, &mut bytes),
            Direction::Reply => header.write_reply(&Reply { code: first.into(), data: body.clone().into() }, &mut bytes),
        }
        let parse = |size: usize| Frame::parse(&bytes[..size], header.code, direction);
        prop_assert!((0..bytes.len()).all(|size| parse(size) == Framed::Partial));
        let Framed::Whole(frame, size) = parse(bytes.len()) else { panic!("it is not whole") };
        prop_assert_eq!((frame.header, frame.split(), size), (header, Ok((first, body.into())), bytes.len()));
    }

    #[test]
    fn a_1e_frame_and_its_reply_are_sized_by_the_command(
        (payload, op) in request(code().prop_map(Dialect::Mc1e)),
        (pc_number, timer, seed) in any::<(u8, u16, u64)>(),
    ) {
        let code = if payload.dialect == Dialect::Mc1e(Code::Ascii) { Code::Ascii } else { Code::Binary };
        let request = mc1e::frame::Request { pc_number, timer: MonitoringTimer(timer), body: payload.body.clone() };
        let mut bytes = BytesMut::new();
        mc1e::frame::write_request(&request, code, &mut bytes);
        for size in (0..bytes.len()).take(40) {
            prop_assert!(mc1e::frame::request_size(&bytes[..size], code).unwrap().is_none_or(|size| size == bytes.len()));
        }
        prop_assert_eq!(mc1e::frame::request_size(&bytes, code), Ok(Some(bytes.len())));
        prop_assert_eq!(mc1e::frame::parse_request(&bytes, code), Ok(request));

        let expected = mc1e::frame::Expected::after(&payload.body, code).unwrap();
        let refusals = [0x57, mc1e::abnormal(0x10), mc1e::abnormal(0x4031)].map(Reply::refusal);
        for reply in refusals.into_iter().chain(payload.encode_reply(&op, &answer(&op, seed))) {
            bytes.clear();
            mc1e::frame::write_reply(mc1e::command_of(&payload.body, code).unwrap(), &reply, code, &mut bytes);
            prop_assert_eq!(expected.parse(&bytes, code), Framed::Whole(reply, bytes.len()));
        }
    }

    #[test]
    fn a_modbus_frame_round_trips_and_is_partial_until_it_is_whole(
        (transaction, unit) in any::<(u16, u8)>(),
        function in 1..128_u8,
        reply in prop_oneof![vec(any::<u8>(), 0..=252).prop_map(Reply::success), (1..256_u32).prop_map(Reply::refusal)],
    ) {
        let mut bytes = BytesMut::new();
        modbus::frame::Header { transaction, unit, function }.write_reply(&reply, &mut bytes);
        let parse = |size: usize| modbus::frame::Frame::parse(&bytes[..size]);
        prop_assert!((0..bytes.len()).all(|size| parse(size) == Framed::Partial));
        let Framed::Whole(frame, size) = parse(bytes.len()) else { panic!("it is not whole") };
        prop_assert_eq!((frame.header.transaction, frame.header.unit, size), (transaction, unit, bytes.len()));
        prop_assert_eq!(frame.reply_to(function), Some(reply));
    }
}
