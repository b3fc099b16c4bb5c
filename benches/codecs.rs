//! The cost of each step of a request: codecs, translation and route lookup.

use std::{fmt::Write, hint::black_box};

use bytes::BytesMut;
use criterion::{BatchSize, Criterion, criterion_group, criterion_main};
use melrelay::{
    RouteFile, StationId,
    internals::bench::{Decoded, Routes, decode_mc, decode_modbus, encode_mc_reply},
};

/// Each reads ten words at D100.
const BINARY: &[u8] = b"\x50\x00\x00\xFF\xFF\x03\x00\x0C\x00\x10\x00\x01\x04\x00\x00\x64\x00\x00\xA8\x0A\x00";
const ASCII: &[u8] = b"500000FF03FF000018001004010000D*000100000A";
const MODBUS: &[u8] = b"\x00\x01\x00\x00\x00\x06\xFF\x03\x00\x64\x00\x0A";
const TEN_WORDS: &[u8] = &[7; 20];

fn routes(text: &str) -> Routes {
    Routes::new(RouteFile::parse(text).expect("the route file is valid"))
}

fn station(network: u8, number: u8) -> StationId {
    StationId::new(network, number).expect("the numbers are valid")
}

fn codecs(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("codec");
    group.bench_function("decode 3E binary", |b| b.iter(|| decode_mc(black_box(BINARY)).expect("a frame")));
    group.bench_function("decode 3E ASCII", |b| b.iter(|| decode_mc(black_box(ASCII)).expect("a frame")));
    group.bench_function("decode MODBUS", |b| b.iter(|| decode_modbus(black_box(MODBUS)).expect("a frame")));
    let mut out = BytesMut::new();
    group.bench_function("encode 3E reply", |b| {
        b.iter(|| {
            out.clear();
            encode_mc_reply(black_box(BINARY), TEN_WORDS, &mut out);
        });
    });
}

fn translation(criterion: &mut Criterion) {
    let routes = routes("[[station]]\nid = '1/1'\naddress = '127.0.0.1:1025'\ncpu = 'q'");
    let plc = routes.translator(station(1, 1)).expect("it is listed");
    let mut group = criterion.benchmark_group("translate to 3E binary and back");
    for (name, request) in
        [("3E binary", decode_mc(BINARY)), ("3E ASCII", decode_mc(ASCII)), ("MODBUS", decode_modbus(MODBUS))]
    {
        let request = request.expect("a frame");
        let round_trip = |request: Decoded| plc.round_trip(request, TEN_WORDS).expect("it translates");
        group.bench_function(name, |b| b.iter_batched(|| request.clone(), round_trip, BatchSize::SmallInput));
    }
    group.finish();

    let scattered = |client: u8| decode_mc(&[&BINARY[..15], &[0, client], &BINARY[17..]].concat()).expect("a frame");
    let reads: Vec<Decoded> = (0..32).map(scattered).collect();
    criterion
        .bench_function("merge 32 scattered reads", |b| b.iter(|| plc.merge(black_box(&reads)).expect("they merge")));
}

fn routing(criterion: &mut Criterion) {
    let entry = |text: &mut String, id: StationId| {
        writeln!(text, "[[station]]\nid = '{id}'\naddress = '127.0.0.1:1025'").expect("it is a string")
    };
    let all: Vec<StationId> =
        (1..=239).flat_map(|network| (1..=120).map(move |number| station(network, number))).collect();
    let (mut one, mut full) = (String::new(), String::new());
    entry(&mut one, station(1, 1));
    all.iter().for_each(|&id| entry(&mut full, id));
    let calculated = "[[network]]\nnumber = 2\nmethod = 'calculation'\nip = '127.0.0.1'\nport = 1025\n[[route]]\nnetwork = 'default'\nvia = '2/4'";

    let mut group = criterion.benchmark_group("route lookup");
    for (name, text, asked) in [
        ("1 station", one.as_str(), &all[..1]),
        ("28,680 stations", &full, &all),
        ("route and calculation", calculated, &all),
    ] {
        let mut shuffled = asked.to_vec();
        fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
        let (routes, mut asked) = (routes(text), shuffled.iter().cycle());
        group.bench_function(name, |b| {
            b.iter(|| asked.next().and_then(|&id| routes.look_up(id)).expect("there is a route"))
        });
    }
}

criterion_group!(benches, codecs, translation, routing);
criterion_main!(benches);
