//! Keeps remote passwords out of captures.

use super::{
    CommandId, LOCK, UNLOCK,
    frame::{Direction, Header},
};
use crate::protocol::{Framed, field::Code};

/// Overwrites all that follows a password command, wherever in `bytes` its frame begins. They may
/// be what a client sent to the wrong port, or after something that was not a frame.
///
/// Returns whether more of a password may follow, which `follows_password` then says: a wrong
/// length field leaves it outside its frame.
pub(crate) fn hide_passwords(bytes: &mut [u8], follows_password: bool) -> bool {
    let is_request = |code: Code| matches!(Header::parse(bytes, code, Direction::Request), Framed::Whole(..));
    // A length field can be so wrong that the frame ends before its command.
    let is_cut_short = [Code::Binary, Code::Ascii].into_iter().any(|code| {
        matches!(Header::parse(bytes, code, Direction::Request), Framed::Whole(_, header) if bytes.len() < header + code.size(6))
    });
    if follows_password && !is_request(Code::Binary) && !is_request(Code::Ascii) {
        bytes.fill(b'*');
        return true;
    }
    let arguments = (0..bytes.len()).find_map(|start| {
        let frame = bytes.get(start..)?;
        let code = match frame.first()? {
            0x50 | 0x54 => Code::Binary,
            b'5' => Code::Ascii,
            _ => return None,
        };
        let Framed::Whole(_, header) = Header::parse(frame, code, Direction::Request) else { return None };
        let id = CommandId::of(frame.get(header + code.size(2)..)?, code).ok()?;
        // After the timer, the command and the subcommand.
        matches!(id.command, UNLOCK | LOCK).then_some(start + header + code.size(6))
    });
    if let Some(secret) = arguments.and_then(|start| bytes.get_mut(start..)) {
        secret.fill(b'*');
    }
    arguments.is_some() || is_cut_short
}
