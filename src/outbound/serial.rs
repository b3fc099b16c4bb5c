//! A serial line, which several modules may share: one request at a time.
//!
//! A line cannot be redialled to leave a late reply behind. So a module that has been silent is
//! left alone for a while, which also keeps a dead one from holding the line.

use std::{future::poll_fn, io, task::Poll, time::Duration};

use bytes::{Buf, BufMut, BytesMut};
use foldhash::HashMap;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::codec::{Decoder, Encoder};

use super::{
    lane::{End, Lane},
    queue::Status,
    work::Work,
};
use crate::{
    net::Wire,
    protocol::{
        MAX_BODY, Reply,
        failure::Cause,
        serial::{Exchange, Heard},
    },
};

/// A reply that has begun and then pauses this long has lost its end.
const BROKEN_AFTER: Duration = Duration::from_millis(300);
/// After a damaged reply the line must be quiet this long, so that the module has finished.
const QUIET: Duration = Duration::from_millis(50);
/// A silent module rests for two of its timeouts, and twice as long each time, up to this.
const MAX_REST: Duration = Duration::from_secs(60);
/// The input that is kept while a reply is awaited.
const MAX_HEARD: usize = 3 * MAX_BODY;

/// Returns how the connection ended, and whether any module answered on it.
pub(super) async fn serve(lane: &Lane, wire: &mut Wire) -> (End, bool) {
    let mut line =
        Line { lane, wire, codec: LineCodec::default(), block: 0, resting: HashMap::default(), was_answered: false };
    let end = tokio::select! {
        biased;
        () = lane.halted() => End::halted(),
        Err(end) = line.run() => end,
    };
    (end, line.was_answered)
}

struct Line<'a> {
    lane: &'a Lane,
    wire: &'a mut Wire,
    codec: LineCodec,
    block: u8,
    /// For each silent module: when its rest ends, and how long it is.
    resting: HashMap<u8, (Instant, Duration)>,
    was_answered: bool,
}

enum Ending {
    Reply(Reply),
    Damaged(&'static str),
    Silence,
}

impl Line<'_> {
    async fn run(&mut self) -> Result<std::convert::Infallible, End> {
        sleep(self.lane.settings.connect_delay).await;
        loop {
            let mut next = Some(self.next_work().await?);
            while let Some(work) = next {
                next = self.exchange(work).await?;
                if !self.lane.settings.gap.is_zero() {
                    sleep(self.lane.settings.gap).await;
                }
            }
        }
    }

    /// Whatever the line brings meanwhile is thrown away.
    async fn next_work(&mut self) -> Result<Work, End> {
        poll_fn(|cx| {
            if self.wire.poll_frame(cx, &mut self.codec).is_ready() {
                return Poll::Ready(Err(End::ClosedWhileIdle));
            }
            let (status, _) = self.lane.queue.watch(cx, self.lane.number);
            match self.lane.queue.take(self.lane.number, Instant::now()) {
                Some(work) => Poll::Ready(Ok(work)),
                None if status == Status::Open => Poll::Pending,
                None => Poll::Ready(Err(End::Finished)),
            }
        })
        .await
    }

    /// Returns the work if it has another step.
    async fn exchange(&mut self, mut work: Work) -> Result<Option<Work>, End> {
        let (now, port) = (Instant::now(), work.target().and_then(|target| target.serial));
        let Some(port) = port.filter(|port| self.resting.get(&port.drop).is_none_or(|(until, _)| now >= *until)) else {
            work.fail(
                &Cause::LinkFailed
                    .because("was silent, and is left alone for a while so that it does not hold up the line"),
            );
            return Ok(None);
        };
        let Some(cleared) = work.start(now, &self.lane.stats) else {
            work.expire();
            return Ok(None);
        };
        self.block = self.block.wrapping_add(1);
        let (exchange, patience) =
            (Exchange::new(port, cleared.envelope.destination, self.block), cleared.envelope.timeout);
        self.wire.push(&mut self.codec, Outgoing::Request(exchange.clone(), &cleared.payload.body))?;
        let ending = self.listen(now + patience).await;
        self.codec.awaited = None;
        match ending {
            Ok(Ending::Reply(reply)) => {
                self.was_answered = true;
                self.lane.heard();
                self.resting.remove(&port.drop);
                // A reply that does not fit has failed its request, and it was whole: the line is free.
                return Ok(work.accept(reply, self.wire.arrived(), &self.lane.queue).unwrap_or(None));
            }
            Ok(Ending::Damaged(how)) => {
                work.fail(
                    &Cause::LinkFailed
                        .because(format!("sent a damaged reply: {how}; check `sum_check`, the parity and the wiring")),
                );
            }
            Ok(Ending::Silence) => {
                let rest = self.resting.get(&port.drop).map_or(patience, |(_, rest)| *rest) * 2;
                let rest = rest.min(MAX_REST.max(patience));
                self.resting.insert(port.drop, (Instant::now() + rest, rest));
                work.expire();
            }
            Err(error) => {
                work.fail(&super::dial::explain(&error));
                return Err(error.into());
            }
        }
        self.recover(&exchange, patience).await.map(|()| None).map_err(End::from)
    }

    async fn flush(&mut self, until: Instant) -> io::Result<()> {
        timeout_at(until, poll_fn(|cx| self.wire.poll_flush(cx))).await?
    }

    async fn hear(&mut self, time: Duration) -> io::Result<Option<Ending>> {
        match timeout(time, poll_fn(|cx| self.wire.poll_frame(cx, &mut self.codec))).await {
            Ok(heard) => heard?.map(Some).ok_or_else(|| io::ErrorKind::UnexpectedEof.into()),
            Err(_) => Ok(None),
        }
    }

    async fn listen(&mut self, until: Instant) -> io::Result<Ending> {
        self.flush(until).await?;
        loop {
            if let Some(ending) = self.hear(QUIET.min(until.saturating_duration_since(Instant::now()))).await? {
                return Ok(ending);
            }
            let (now, pause) = (Instant::now(), BROKEN_AFTER.max(self.lane.settings.line.character_time() * 4));
            if self.codec.has_broken_reply && (now >= until || now >= self.wire.arrived() + pause) {
                return Ok(Ending::Damaged("part of it is missing"));
            }
            if now >= until {
                return Ok(Ending::Silence);
            }
        }
    }

    /// Lets the module finish, and has it forget a request that reached it in part.
    async fn recover(&mut self, exchange: &Exchange, patience: Duration) -> io::Result<()> {
        let (quiet, until) = (QUIET.max(self.lane.settings.line.character_time() * 4), Instant::now() + patience);
        while Instant::now() < until.min(self.wire.arrived() + quiet) {
            self.hear(quiet).await?;
        }
        self.wire.push(&mut self.codec, Outgoing::Cancel(exchange))?;
        self.flush(Instant::now() + patience).await
    }
}

enum Outgoing<'a> {
    Request(Exchange, &'a [u8]),
    Cancel(&'a Exchange),
}

#[derive(Default)]
struct LineCodec {
    awaited: Option<Exchange>,
    /// The request as it was sent. A two-wire line brings it back.
    echo: BytesMut,
    heard: BytesMut,
    has_broken_reply: bool,
}

impl Decoder for LineCodec {
    type Item = Ending;
    type Error = io::Error;

    fn decode(&mut self, input: &mut BytesMut) -> io::Result<Option<Ending>> {
        let fresh = input.split();
        let Some(exchange) = self.awaited.as_ref().filter(|_| !fresh.is_empty()) else { return Ok(None) };
        self.heard.put(fresh);
        self.heard.advance(self.heard.len().saturating_sub(MAX_HEARD));
        let echoed = self.heard.windows(self.echo.len().max(1)).position(|window| window == self.echo);
        let heard = self.heard.get(echoed.map_or(0, |start| start + self.echo.len())..).unwrap_or_default();
        self.has_broken_reply = exchange.has_broken_reply(heard);
        Ok(match exchange.find_reply(heard) {
            Heard::Nothing => None,
            Heard::Reply(reply) => Some(Ending::Reply(reply)),
            Heard::Damaged(how) => Some(Ending::Damaged(how)),
        })
    }
}

impl Encoder<Outgoing<'_>> for LineCodec {
    type Error = io::Error;

    fn encode(&mut self, outgoing: Outgoing<'_>, out: &mut BytesMut) -> io::Result<()> {
        match outgoing {
            Outgoing::Request(exchange, body) => {
                *self = Self::default();
                exchange.write_request(body, &mut self.echo);
                out.put_slice(&self.echo);
                self.awaited = Some(exchange);
            }
            Outgoing::Cancel(exchange) => exchange.write_cancel(out),
        }
        Ok(())
    }
}
