//! A simulated PLC: real device memory behind a real CPU's limits and end codes.
//!
//! It runs no program, so a value changes only when it is written.

mod memory;
mod models;

use parking_lot::Mutex;

use crate::{
    protocol::{
        Command, Dialect, Reply,
        device::{Device, Kind},
        failure::Cause,
        field::DeviceFormat,
        mc::CommandId,
        op::{self, Access, Data, Form, Op, Remote, Span, Unit},
    },
    translate::{
        codes,
        cpu::{Cpu, Direction, Limits},
    },
};
use memory::Memory;
use models::Model;

/// SM203 is on while a Q or iQ-R CPU is stopped.
const STOP_CONTACT: Span = Span::new(Device::new(Kind::Sm, 203), Unit::Bit, 1);

/// The CPU's own code for an operation that needs it stopped.
const MUST_BE_STOPPED: u32 = 0x4013;
/// The CPU's own code for a timer or counter contact in a random access (QnUCPU manual 5.1.2).
const BAD_RANDOM_DEVICE: u32 = 0x4032;
/// Too many blocks (QE71 manual 17.1.3).
const TOO_MANY_BLOCKS: u32 = 0xC0D8;
const MAX_LOOPBACK: usize = 960;

#[derive(Debug)]
pub(crate) struct Plc {
    cpu: Option<Cpu>,
    model: &'static Model,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    memory: Memory,
    stopped: bool,
}

/// Why a request is refused: for a reason that every dialect has a code for, or with a 3E/4E code.
enum Refusal {
    Cause(Cause),
    Code(u32),
}

impl From<Cause> for Refusal {
    fn from(cause: Cause) -> Self {
        Self::Cause(cause)
    }
}

impl Plc {
    /// Without a profile it has every device and takes both device formats.
    pub fn new(cpu: Option<Cpu>) -> Self {
        Self { cpu, model: Model::of(cpu), state: Mutex::default() }
    }

    /// Whether that CPU has the monitor commands.
    pub fn monitors(cpu: Option<Cpu>) -> bool {
        Model::of(cpu).monitors
    }

    pub fn execute(&self, command: &Command) -> Reply {
        let dialect = command.payload.dialect;
        self.try_execute(command).unwrap_or_else(|refusal| {
            Reply::refusal(match refusal {
                Refusal::Cause(cause) => codes::code_for(cause, dialect),
                Refusal::Code(code) => codes::translate(code, Dialect::Mc(Default::default()), dialect),
            })
        })
    }

    fn try_execute(&self, command: &Command) -> Result<Reply, Refusal> {
        let payload = &command.payload;
        let number = payload.command().ok_or(Cause::Length)?;
        let format = match payload.dialect {
            Dialect::Mc(code) => CommandId::of(&payload.body, code).map_err(|failure| failure.cause())?.format(),
            _ => DeviceFormat::Ql,
        };
        let lacks_format = format == DeviceFormat::IqR && self.cpu.is_some_and(|cpu| cpu.format != format);
        if lacks_format || !self.model.has_command(payload.dialect, number) {
            return Err(Cause::Command.into());
        }
        let op = command.op.as_ref().map_err(|failure| failure.cause())?;
        let data = self.run(op, payload.dialect, &Limits::of(self.cpu, payload.dialect, format))?;
        payload.encode_reply(op, &data).map_err(|failure| failure.cause().into())
    }

    fn run(&self, op: &Op, dialect: Dialect, limits: &Limits) -> Result<Data, Refusal> {
        let check = |access: &Access, direction: Direction| self.check(access, direction, dialect, limits);
        let state = &mut *self.state.lock();
        match op {
            Op::Read(access) => {
                check(access, Direction::Read)?;
                return Ok(Data::Values(state.memory.read(&access.spans)));
            }
            Op::Write(access, values) => {
                check(access, Direction::Write)?;
                state.memory.write(&access.spans, values);
            }
            Op::Mask { word, and, or } => {
                let masked: Vec<u16> =
                    state.memory.read(&[*word]).iter().map(|&old| op::masked(old, *and, *or)).collect();
                state.memory.write(&[*word], &masked);
            }
            Op::WriteRead { write, values, read } => {
                state.memory.write(&write.spans, values);
                return Ok(Data::Values(state.memory.read(&read.spans)));
            }
            Op::Remote(remote) => state.operate(*remote)?,
            Op::Model => return Ok(Data::Model { name: self.model.name.to_owned(), code: self.model.code }),
            Op::Loopback(text) if (1..=MAX_LOOPBACK).contains(&text.len()) => return Ok(Data::Echo(text.clone())),
            Op::Loopback(_) => return Err(Cause::Length.into()),
        }
        Ok(Data::NONE)
    }

    fn check(&self, access: &Access, direction: Direction, dialect: Dialect, limits: &Limits) -> Result<(), Refusal> {
        // MODBUS counts and addresses are checked as they are decoded, and its tables are whole.
        if dialect == Dialect::Modbus {
            return Ok(());
        }
        let is_1e = matches!(dialect, Dialect::Mc1e(_));
        let is_1e_monitor = is_1e && (access.form, direction) == (Form::Random, Direction::Read);
        if !access.spans.iter().all(|&span| limits.is_aligned(span)) {
            return Err(Cause::Inconsistent.into());
        }
        if !is_1e_monitor && !limits.fits(access, direction) {
            return Err(match access.form {
                Form::Block if limits.blocks == 0 => Cause::Command.into(),
                Form::Block if access.spans.len() > limits.blocks as usize => Refusal::Code(TOO_MANY_BLOCKS),
                _ => access.bad_count("").cause().into(),
            });
        }
        for span in &access.spans {
            let points = u64::from(self.model.points(span.head.kind).ok_or(Cause::Device)?);
            if !is_1e && access.form == Form::Random && span.is_packed() && span.head.kind.is_contact() {
                return Err(Refusal::Code(BAD_RANDOM_DEVICE));
            }
            // 1E has one code for a bad start, 58, and one for a bad end, 57.
            if span.numbers().end > points {
                return Err(
                    if is_1e && span.numbers().start < points { Cause::WordCount } else { Cause::Address }.into()
                );
            }
        }
        Ok(())
    }
}

impl State {
    fn operate(&mut self, remote: Remote) -> Result<(), Refusal> {
        if matches!(remote, Remote::LatchClear | Remote::Reset) && !self.stopped {
            return Err(Refusal::Code(MUST_BE_STOPPED));
        }
        if matches!(remote, Remote::RunAndClear | Remote::LatchClear | Remote::Reset) {
            self.memory = Memory::default();
        }
        self.stopped = matches!(remote, Remote::Stop | Remote::Pause | Remote::LatchClear);
        self.memory.write(&[STOP_CONTACT], &[self.stopped.into()]);
        Ok(())
    }
}
