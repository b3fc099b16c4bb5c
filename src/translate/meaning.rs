//! What end codes and exceptions mean, and what to try, in a control engineer's words.
//!
//! The codes are from the QE71 manual (17.1), the QnUCPU manual (5.1.4), the E71 manual (8.3.3),
//! the QJ71MT91 manual (11.3.2), and the tables of the aslmp and plc-comm-slmp libraries. Where
//! only a code's range is certain, only the range is explained.

use crate::protocol::{Dialect, mc1e::ABNORMAL};

/// Two clauses in lower case with no full stop, so that they fit into any sentence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Meaning {
    pub means: &'static str,
    pub advice: &'static str,
}

/// The meaning of a [`Reply::code`](crate::protocol::Reply::code) in that dialect, if it is known.
pub(crate) fn meaning(code: u32, dialect: Dialect) -> Option<Meaning> {
    let (means, advice) = match dialect {
        Dialect::Mc(_) | Dialect::Plain => of_mc(code),
        Dialect::Mc1e(_) => of_mc1e(code),
        Dialect::Modbus => of_modbus(code),
        Dialect::Mc1c => of_mc1c(code),
        Dialect::Message(_) => None,
    }?;
    Some(Meaning { means, advice })
}

type Row = Option<(&'static str, &'static str)>;

const ALLOW_WRITES: &str = "allow writing during RUN in the parameters of the PLC's port";
const ALLOW_WRITES_OR_ACCESS: &str =
    "allow writing during RUN in the parameters of the PLC's port; on a relay, see `access` and `writable`";
const CHECK_CODE: &str = "check that both ends use the same code, binary or ASCII";
const CHECK_DEVICE: &str = "check the device's name, and that this CPU has it";
const CHECK_FRAME: &str = "check that the client and the port use the same frame and code";
const CHECK_LINE: &str = "check the cable, and that speed, data bits, parity and stop bits match at both ends";
const CHECK_MODULE: &str = "check the module's start I/O number and its error LED";
const CHECK_NETWORK: &str = "check the cable, the address, and that the other end is switched on";
const CHECK_RANGE: &str = "check the first device and the count against the device ranges in the CPU's parameters";
const CHECK_STATION: &str = "networks are 1-239 and stations 1-120; name no station to reach the connected PLC";
const CHECK_UNITS: &str = "check that the device takes this kind of access, in bits or in words";
const FEWER_POINTS: &str = "ask for fewer points at once, or set `cpu` so that requests are cut to fit";
const GIVE_PASSWORD: &str = "give the port's remote password";
const LACKS_COMMAND: &str = "check `cpu`; built-in ports have fewer commands than Ethernet modules";
const MODULE_LOG: &str = "look the code up in the error history of the PLC's diagnostics";
const REGISTER_FIRST: &str = "register the monitor list again, on this connection";
const SLOW_DOWN: &str = "send fewer requests, or set a `gap` between them";
const TRACE: &str = "`melrelay trace` shows which hop fails, and why";

fn of_mc(code: u32) -> Row {
    match code {
        0x4000..=0x4FFF => of_cpu(code).or(Some(("the CPU refused the request", MODULE_LOG))),
        0x7000..=0x7FFF => of_serial(code).or(Some(("a serial module refused the request", MODULE_LOG))),
        0xB000..=0xBFFF => Some(("a CC-Link module on the way reports an error", MODULE_LOG)),
        0xF000..=0xFFFF => Some(("a MELSECNET module on the way reports an error", MODULE_LOG)),
        _ => of_ethernet(code),
    }
}

#[rustfmt::skip]
fn of_ethernet(code: u32) -> Row {
    Some(match code {
        0x0050 => ("the port does not know this kind of frame", CHECK_FRAME),
        0x0055 => ("the request is not allowed to change anything here", ALLOW_WRITES_OR_ACCESS),
        0x00A0 => ("this connection does not take such requests", "open the port for MC protocol or SLMP in its parameters"),
        0x00A1 | 0x00A2 => ("the port cannot make sense of the request", CHECK_FRAME),
        0xC017 | 0xC032 | 0xC033 | 0xC035 | 0xC036 => ("an Ethernet module cannot reach the next node", CHECK_NETWORK),
        0xC020 | 0xC086 | 0xC075 => ("the request is too long", FEWER_POINTS),
        0xC022 | 0xC0DE => ("an Ethernet module waited in vain for the next node", CHECK_NETWORK),
        0xC040 => ("only part of the request arrived", CHECK_FRAME),
        0xC050 | 0xC06F => ("the port is set to ASCII, and the request is not valid ASCII code", CHECK_CODE),
        0xC051..=0xC054 => ("the number of points is out of range", FEWER_POINTS),
        0xC055 => ("the number of bytes of a file is out of range", "read or write the file in smaller pieces"),
        0xC056 => ("the request runs past the last address", CHECK_RANGE),
        0xC057 | 0xC058 | 0xC061 | 0xC04D => ("the length field does not match the request", CHECK_FRAME),
        0xC059 | 0xC0D9 | 0xC1A4 => ("the station does not have this command", LACKS_COMMAND),
        0xC05A | 0xC05B | 0xC1AA => ("the station cannot read or write this device", CHECK_DEVICE),
        0xC05C | 0xC072 => ("the request does not suit the device that it names", CHECK_UNITS),
        0xC05D => ("no monitor list has been registered", REGISTER_FIRST),
        0xC05E => ("the station did not answer before the monitoring timer ran out", TRACE),
        0xC05F => ("the station cannot carry out this request", "check the network, station and module I/O numbers; a built-in port serves only its own CPU"),
        0xC060 => ("a bit's value is neither on nor off", "write 0 or 1"),
        0xC062 => ("the CPU takes no writes while it runs", ALLOW_WRITES),
        0xC070 | 0xC073 | 0xC074 => ("the target CPU lacks this form of request", "set `cpu` to the target's series"),
        0xC071 => ("these are too many points for an A-series CPU", FEWER_POINTS),
        0xC080 | 0xC087 => ("a relay station has no route to that station, or no address for it", "check the station's number; `melrelay route` explains a relay's next hop"),
        0xC082 => ("a relay station could not exchange the request with its next hop", TRACE),
        0xC0B2 | 0xC0BD | 0xC86C => ("too many requests are waiting", SLOW_DOWN),
        0xC0B5 => ("the CPU or the module cannot handle the request's data", CHECK_DEVICE),
        0xC0B8 | 0xC0D6 | 0xC1A5 | 0xC1A7 | 0xC1A8 => ("the network or station number is not valid", CHECK_STATION),
        0xC0B9 | 0xC0BA | 0xC0BC => ("the module's connection is not open", "check the open settings of the module"),
        0xC0C5 => ("the next node is on another subnet", "set the router's address in the module's parameters"),
        0xC0D3 | 0xC0D4 => ("the way leads through more than seven relay stations", "look for a loop with `melrelay check` and all the route files"),
        0xC0D7 => ("the Ethernet module has not finished starting", "check its parameters and its error LED"),
        0xC0D8 => ("the request has too many blocks", FEWER_POINTS),
        0xC1A9 => ("the device number is not valid", CHECK_RANGE),
        0xC200 | 0xC203 | 0xC810 => ("the remote password is wrong", "check it before trying again: some CPUs lock the port after ten wrong tries"),
        0xC201 => ("the port is locked by a remote password", GIVE_PASSWORD),
        0xC202 | 0xC205 => ("the remote password cannot be unlocked by way of another station", "connect to that station's own port"),
        0xC204 => ("another client has unlocked this port", "send the remote password from this client too"),
        0xC815 | 0xC816 => ("the port is locked out after too many wrong passwords", "wait before trying again, and check the password first"),
        _ => return None,
    })
}

#[rustfmt::skip]
fn of_cpu(code: u32) -> Row {
    Some(match code {
        0x4001 | 0x4002 => ("the CPU does not have this command", LACKS_COMMAND),
        0x4005 => ("the request holds too much data for the CPU", FEWER_POINTS),
        0x4010 => ("the CPU does not allow this while it runs", ALLOW_WRITES),
        0x4013 => ("the CPU must be stopped for this", "stop the CPU first, if the machine is safe to stop"),
        0x4021 | 0x4022 => ("the CPU has no such drive or file", "check the name; R and ZR need a file register in the CPU's parameters"),
        0x4025 => ("the file is in use", "try again when the other client has finished"),
        0x4027 | 0x4029 => ("the request runs past the end of the file, or the drive is full", "check the file's size and the free space"),
        0x4030 => ("the CPU does not have this kind of device", CHECK_DEVICE),
        0x4031 => ("the device number is outside the CPU's range", CHECK_RANGE),
        0x4032 => ("the device cannot be named in this way", "read timer and counter contacts with a batch read"),
        0x4040..=0x4043 => ("the special module is absent, out of reach, or lacks that address", CHECK_MODULE),
        0x4080 => ("the CPU finds the request's data wrong", FEWER_POINTS),
        0x408B => ("the CPU refuses this remote operation", "allow remote RESET in the CPU's parameters"),
        0x40C0 => ("the label does not exist, or is not open to other devices", "check its name, and allow access from external devices"),
        _ => return None,
    })
}

#[rustfmt::skip]
fn of_serial(code: u32) -> Row {
    Some(match code {
        0x7153 | 0x7F23 | 0x7F25 => ("the serial frame has the wrong length or ending", "check that both ends use the same frame and format"),
        0x7155 | 0x716D => ("no monitor list has been registered in this frame", REGISTER_FIRST),
        0x7157 => ("the serial port cannot reach that module or station", "check the network, station and module I/O numbers"),
        0x7164 | 0x7E43 => ("the device is unknown, or does not suit the command", CHECK_DEVICE),
        0x7167 => ("the CPU takes no writes while it runs", ALLOW_WRITES),
        0x7168 => ("the CPU must be stopped for this", "stop the CPU first, if the machine is safe to stop"),
        0x7E40 | 0x7F22 => ("the serial port does not have this command or device", LACKS_COMMAND),
        0x7E41 | 0x7E42 => ("the number of points is out of range", FEWER_POINTS),
        0x7E47 | 0x7F6A => ("a request came before the serial port was ready for it", SLOW_DOWN),
        0x7E4F => ("the request runs past the last address", CHECK_RANGE),
        0x7E70 => ("the serial module cannot reach its CPU", "check the error LEDs of the CPU and the module"),
        0x7F20 | 0x7F21 => ("the serial frame holds a character that does not belong there", "check that both ends use the same frame and format"),
        0x7F24 => ("the sum check does not match", "check the cable, and that the sum check is on at both ends or at neither"),
        0x7F26 => ("the port is locked by a remote password", GIVE_PASSWORD),
        0x7F67..=0x7F69 => ("the serial line had an overrun, a framing error or a parity error", CHECK_LINE),
        _ => return None,
    })
}

#[rustfmt::skip]
fn of_mc1e(code: u32) -> Row {
    Some(match (code & 0xFF, code >> 8) {
        (0x02, _) => ("the range of devices is not valid", CHECK_RANGE),
        (0x50, _) => ("the station does not have this command", CHECK_FRAME),
        (0x54, _) => ("the port is set to ASCII, and the request is not valid ASCII code", CHECK_CODE),
        (0x55, _) => ("the request is not allowed to change anything here, or a relay's password locks it out", ALLOW_WRITES_OR_ACCESS),
        (0x56, _) | (ABNORMAL, 0x1F) => ("the station does not have this kind of device", CHECK_DEVICE),
        (0x57, _) => ("there are too many points, or they run past the last address", FEWER_POINTS),
        (0x58, _) => ("the first device is out of range, or does not suit the command", "check the device's number; words of bit devices start at a multiple of 16"),
        (0x59, _) => ("the CPU has no extension file registers", CHECK_DEVICE),
        (0x60, _) => ("the station did not answer before the monitoring timer ran out", TRACE),
        (ABNORMAL, 0x10 | 0xC080) => ("no station with that PC number can be reached from here", "check the station's number; name no station to reach the connected PLC"),
        (ABNORMAL, 0x11) => ("the module could not hand the request to the CPU, or a relay is too busy", "check the error LEDs of the CPU and the module, or the relay's log"),
        (ABNORMAL, 0x12 | 0x21) => ("the special module is absent or faulty", CHECK_MODULE),
        (ABNORMAL, 0x13) => ("the program step is out of range", "check the size of the program"),
        (ABNORMAL, 0x18) => ("another module holds the CPU in STOP or PAUSE", "release it from that module"),
        (ABNORMAL, 0x20) => ("the station has dropped off the network", TRACE),
        (ABNORMAL, mc @ 0x4000..) => return of_mc(mc),
        _ => return None,
    })
}

#[rustfmt::skip]
fn of_mc1c(code: u32) -> Row {
    Some(match code & 0xFF {
        0x00 => ("the CPU takes no writes while it runs", ALLOW_WRITES),
        0x01 | 0x04 | 0x05 => return of_serial(0x7F67),
        0x02 => return of_serial(0x7F24),
        0x03 | 0x07 => return of_serial(0x7F21),
        0x06 => ("the command, the device or the count is not valid", CHECK_RANGE),
        0x08 | 0x11 => return of_serial(0x7E70),
        0x10 | 0x12 | 0x21 => return of_mc1e((code & 0xFF) << 8 | ABNORMAL),
        _ => return None,
    })
}

#[rustfmt::skip]
fn of_modbus(code: u32) -> Row {
    Some(match code {
        0x01 => ("the device does not have this function, or does not allow it", "check which functions it has; on a relay, see `access` and `writable`"),
        0x02 => ("the device has nothing at one of these addresses", "check the table and the count; addresses start at 0, so 40001 is holding:0"),
        0x03 => ("the count or a value is out of range", "ask for fewer points at once, and check the values"),
        0x04 => ("the device could not carry out the request", "see the device's diagnostics; a relay logs the PLC's own end code"),
        0x05 => ("the device has accepted the request and is still working on it", "wait before sending the next"),
        0x06 => ("the device is busy", SLOW_DOWN),
        0x08 => ("the device's file memory failed its check", "see the device's diagnostics"),
        0x0A => ("the gateway has no way to that unit", "check the unit id; on a relay, see the listener's `units`"),
        0x0B => ("the unit behind the gateway did not answer", TRACE),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        protocol::{failure::Cause, field::Code, mc1e::abnormal},
        translate::codes,
    };

    const MC: Dialect = Dialect::Mc(Code::Binary);
    const MC1E: Dialect = Dialect::Mc1e(Code::Binary);

    #[test]
    fn every_code_that_the_relay_raises_is_explained() {
        for (cause, dialect) in Cause::ALL.into_iter().flat_map(|cause| [MC, MC1E, Dialect::Modbus].map(|d| (cause, d)))
        {
            assert!(meaning(codes::code_for(cause, dialect), dialect).is_some(), "{cause:?} in {dialect}");
        }
    }

    #[test]
    fn a_cpus_code_means_the_same_behind_5b() {
        assert!(meaning(0x4031, MC).unwrap().means.contains("outside the CPU's range"));
        assert_eq!(meaning(abnormal(0x4031), MC1E), meaning(0x4031, MC));
    }

    #[test]
    fn an_unknown_code_is_explained_by_its_range_or_not_at_all() {
        assert_eq!(meaning(0x4A00, MC).unwrap().means, "the CPU refused the request");
        assert_eq!([meaning(0, MC), meaning(0xC777, MC), meaning(0x07, Dialect::Modbus)], [None; 3]);
    }
}
