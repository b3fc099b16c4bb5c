//! The CPU that the simulator plays for each profile: its name, commands and device sizes.

use crate::{
    protocol::{
        Dialect,
        device::Kind::{self, *},
    },
    translate::cpu::Cpu,
};

#[derive(Debug)]
pub(super) struct Model {
    profile: &'static str,
    pub name: &'static str,
    pub code: u16,
    pub monitors: bool,
    /// The only commands that it has; `None` for all that the simulator knows.
    commands: Option<&'static [u16]>,
    commands_1e: Option<&'static [u16]>,
    /// The number of points of each device.
    devices: &'static [(u32, &'static [Kind])],
}

/// Without a profile: every device, with room to spare. The name and code are our own.
const ROOMY: Model = Model {
    profile: "",
    name: "MELRELAY SIM",
    code: 0,
    monitors: true,
    commands: None,
    commands_1e: None,
    devices: &[
        (4_184_064, &[Zr]),
        (65_536, &[D, M, W, B, L, Rd]),
        (32_768, &[R]),
        (8192, &[X, Y, Dx, Dy, F, V, S]),
        (4096, &[Sm, Sd]),
        (2048, &[Sb, Sw, Ts, Tc, Tn, Ss, Sc, Sn, Cs, Cc, Cn]),
        (1024, &[Lts, Ltc, Ltn, Lsts, Lstc, Lstn, Lcs, Lcc, Lcn]),
        (20, &[Z, Lz]),
    ],
};

/// The default sizes of QnA and Q CPUs (QE71 manual 10.2.1), with file registers set up.
const Q_DEVICES: &[(u32, &[Kind])] = &[
    (1_042_432, &[Zr]),
    (32_768, &[R]),
    (12_288, &[D]),
    (8192, &[X, Y, Dx, Dy, M, L, S, B, W]),
    (2048, &[Sm, Sd, F, V, Sb, Sw, Ts, Tc, Tn]),
    (1024, &[Cs, Cc, Cn]),
    (16, &[Z]),
];

/// The 3E commands of a QE71, which has no model read, as far as the simulator knows them.
const QE71_COMMANDS: &[u16] =
    &[0x0401, 0x1401, 0x0403, 0x1402, 0x0406, 0x1406, 0x0619, 0x1001, 0x1002, 0x1003, 0x1005, 0x1006];
const QE71_COMMANDS_1E: &[u16] = &[0, 1, 2, 3, 4, 5, 6, 7, 0x17, 0x18, 0x19, 0x1A, 0x3B, 0x3C];

const MODELS: [Model; 7] = [
    Model {
        profile: "a",
        name: "A3A",
        code: 0x94,
        commands: Some(QE71_COMMANDS),
        devices: &[
            (524_288, &[Zr]),
            (8192, &[M, D, R]),
            (4096, &[B, W]),
            (2048, &[X, Y, F, Ts, Tc, Tn]),
            (1256, &[Sm, Sd]),
            (1024, &[Cs, Cc, Cn]),
        ],
        ..ROOMY
    },
    Model {
        profile: "fx3",
        name: "FX3U",
        code: 0xF3,
        monitors: false,
        commands: Some(&[]),
        commands_1e: Some(&[0, 1, 2, 3, 4, 5, 0x13, 0x14, 0x15, 0x16]),
        devices: &[(32_768, &[R]), (8512, &[M, D]), (512, &[Ts, Tc, Tn]), (256, &[X, Y, Cs, Cc]), (200, &[Cn])],
    },
    Model {
        profile: "qna",
        commands: Some(QE71_COMMANDS),
        commands_1e: Some(QE71_COMMANDS_1E),
        devices: Q_DEVICES,
        ..ROOMY
    },
    Model {
        profile: "q",
        name: "Q02HCPU",
        code: 0x0041,
        commands_1e: Some(QE71_COMMANDS_1E),
        devices: Q_DEVICES,
        ..ROOMY
    },
    Model {
        profile: "qnu",
        commands: Some(&[0x0401, 0x1401, 0x0403, 0x1402]),
        commands_1e: Some(&[0, 1, 2, 3, 4, 5, 6, 7]),
        devices: Q_DEVICES,
        ..ROOMY
    },
    Model {
        profile: "fx5",
        name: "FX5U-32MR/ES",
        code: 0x4A21,
        monitors: false,
        devices: &[
            (32_768, &[M, L, F, B, Sb, W, Sw, R]),
            (12_000, &[Sd]),
            (10_000, &[Sm]),
            (8000, &[D]),
            (4096, &[S]),
            (1024, &[X, Y, Ts, Tc, Tn, Ss, Sc, Sn, Cs, Cc, Cn, Lcs, Lcc, Lcn]),
            (24, &[Z]),
            (12, &[Lz]),
        ],
        ..ROOMY
    },
    Model {
        profile: "iq-r",
        name: "R04CPU",
        code: 0x4800,
        commands_1e: Some(QE71_COMMANDS_1E),
        devices: &[
            (32_768, &[R, Zr]),
            (18_432, &[D]),
            (12_288, &[X, Y, Dx, Dy, M]),
            (8192, &[L, B, W]),
            (4096, &[Sm, Sd]),
            (2048, &[F, V, Sb, Sw]),
            (1024, &[Ts, Tc, Tn, Lts, Ltc, Ltn]),
            (512, &[Cs, Cc, Cn, Lcs, Lcc, Lcn]),
            (20, &[Z]),
            (2, &[Lz]),
        ],
        ..ROOMY
    },
];

impl Model {
    pub fn of(cpu: Option<Cpu>) -> &'static Self {
        cpu.and_then(|cpu| MODELS.iter().find(|model| model.profile == cpu.name)).unwrap_or(&ROOMY)
    }

    pub fn has_command(&self, dialect: Dialect, command: u16) -> bool {
        let only = match dialect {
            Dialect::Mc(_) => self.commands,
            Dialect::Mc1e(_) => self.commands_1e,
            _ => None,
        };
        only.is_none_or(|commands| commands.contains(&command))
    }

    pub fn points(&self, kind: Kind) -> Option<u32> {
        self.devices.iter().find(|(_, kinds)| kinds.contains(&kind)).map(|(points, _)| *points)
    }
}
