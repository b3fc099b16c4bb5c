//! Holds what the clients saw against what the PLCs ran.

use std::collections::HashMap;

use crate::{
    client::Request,
    frames::{self, WORDS},
    plant::STATIONS,
    plc, proxy,
    world::{Stamp, World},
};

pub fn judge(world: &World, mut requests: Vec<Request>) {
    requests.sort_by_key(|request| request.sent);
    // For each connection and station: the last request that none may overtake, and the last run of any.
    let mut latest = HashMap::<_, (Option<(Stamp, &Request)>, Stamp)>::new();
    for request in &requests {
        tally(world, request);
        let ran = if request.is_write { judge_write(world, request) } else { judge_read(world, request) };
        if let Some((_, Err(code))) = request.reply
            && request.protocol.blames_the_address(code)
            && request.address < WORDS
        {
            world.breach(1, format!("another request's refusal was given to {request:?}"));
        }
        let Some(ran) = ran else { continue };
        if request.address >= WORDS {
            world.breach(6, format!("an address that does not exist was served: {request:?}"));
        }
        let (certain, any) = latest.entry((request.connection, request.station)).or_default();
        match certain.filter(|&(earlier_ran, _)| earlier_ran > ran) {
            Some((_, earlier)) => world.breach(4, format!("{request:?} ran before {earlier:?}")),
            None if *any > ran => world.count("requests that ran before an earlier, failed write"),
            None => {}
        }
        *any = ran.max(*any);
        if !may_run_late(request) {
            *certain = Some((ran, request));
        }
    }
    let breaches = world.breaches.lock();
    assert!(
        breaches.is_empty(),
        "{} breaches, first:\n{}",
        breaches.len(),
        breaches[..breaches.len().min(10)].join("\n")
    );
}

/// A write whose outcome is unknown may still be on a way that its relay has given up: on an old
/// link to another relay, or on one of several connections to the PLC.
fn may_run_late(request: &Request) -> bool {
    let station = STATIONS[usize::from(request.station) - 1];
    !matches!(request.reply, Some((_, Ok(_)))) && (station.relay > 0 || station.connections > 1)
}

/// Returns when it ran, if its reply shows that.
fn judge_read(world: &World, request: &Request) -> Option<Stamp> {
    let Some((answered, Ok(words))) = &request.reply else { return None };
    let ran = (words.len() == 4).then(|| frames::number_in(words));
    match ran.filter(|&ran| *words == frames::record(request.station, request.address, ran)) {
        Some(ran) if (request.sent..*answered).contains(&ran) => return Some(ran),
        Some(_) => world.breach(1, format!("the values are older than the request: {request:?}")),
        None => world.breach(1, format!("the values are another request's: {request:?}")),
    }
    None
}

/// Returns when it ran, if it did.
fn judge_write(world: &World, request: &Request) -> Option<Stamp> {
    let runs = world.writes_run.lock().remove(&request.token).unwrap_or_default();
    let ran = runs.first().copied();
    if runs.len() > 1 {
        world.breach(2, format!("a write ran {} times: {request:?}", runs.len()));
    }
    match (&request.reply, ran, world.declared_unsent.lock().contains(&request.token)) {
        (_, Some(_), true) => world.breach(2, format!("a write ran that the relay says it did not send: {request:?}")),
        (_, None, true) => world.count("writes: declared not sent, and did not run"),
        (Some((answered, Ok(words))), Some(ran), _) if ran < *answered && words.is_empty() => {
            world.count("writes: confirmed, and ran once");
        }
        (Some((_, Ok(_))), ..) => world.breach(1, format!("a write was confirmed that had not run: {request:?}")),
        (_, Some(_), _) => world.count("writes: failed, and ran once"),
        (_, None, _) => world.count("writes: failed, and did not run"),
    }
    ran
}

fn tally(world: &World, request: &Request) {
    world.count(match request.reply {
        Some((_, Ok(_))) => "replies: success",
        Some((_, Err(code))) if request.protocol.blames_the_address(code) => "replies: bad address refused",
        Some((_, Err(_))) => "replies: error",
        None => "replies: none, since the client's own relay restarted",
    });
    if let Some((_, Ok(_))) = request.reply {
        world.count(format!("successes at station {:2}", request.station));
    }
}

/// A relay that refused everything would keep every promise, as would one that met no fault.
pub fn check_coverage(world: &World, merges: bool) {
    let wanted = (STATIONS.iter().map(|station| format!("successes at station {:2}", station.number)))
        .chain(plc::FAULTS.iter().map(|fault| format!("PLC fault: {fault:?}")))
        .chain(proxy::TCP_FAULTS.iter().map(|fault| format!("TCP link fault: {fault:?}")))
        .chain(proxy::UDP_FAULTS.iter().map(|fault| format!("UDP link fault: {fault:?}")))
        .chain(["relay: killed", "relay: stopped", "relay: reloaded"].map(String::from))
        .chain(["writes: failed, and ran once", "writes: declared not sent, and did not run"].map(String::from));
    let missing: Vec<String> = wanted.filter(|what| !world.has_seen(what)).collect();
    assert!(missing.is_empty(), "the run was too short to meet {missing:?}");
    assert_eq!(world.has_seen("PLC: merged reads"), merges);
}
