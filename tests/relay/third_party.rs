//! tokio-modbus as a client and as a server.

use std::{
    future::{Ready, ready},
    sync::{Arc, Mutex},
};

use tokio_modbus::{
    ExceptionCode, Request, Response, Slave, SlaveRequest,
    client::{Reader, Writer, tcp::connect_slave},
    server::{Service, tcp::Server},
};

use crate::{
    peers::{Code::Binary, Frames::Mc3e, Rig, Transport::Tcp, data, mc},
    support::{Port, hex},
};

#[tokio::test]
async fn tokio_modbus_reads_and_writes_a_plc() {
    let (rig, plc) = Rig::and_plc(Mc3e(Binary), "").await;
    let mut client = connect_slave(rig.address(true, Tcp), Slave(1)).await.unwrap();
    client.write_multiple_registers(100, &[1, 0x1234, 3]).await.unwrap().unwrap();
    client.write_single_register(30_720 + 0x1A, 0xBEEF).await.unwrap().unwrap();
    client.masked_write_register(101, 0xFF00, 0x0056).await.unwrap().unwrap();
    assert_eq!(client.read_write_multiple_registers(101, 2, 102, &[7]).await.unwrap(), Ok(vec![0x1256, 7]));
    assert_eq!((plc.get("D", 100, 3), plc.get("W", 0x1A, 1)), (vec![1, 0x1256, 7], vec![0xBEEF]));
    assert_eq!(client.read_holding_registers(99, 2).await.unwrap(), Ok(vec![0, 1]));

    client.write_multiple_coils(8192 + 7, &[true, false, true]).await.unwrap().unwrap();
    client.write_single_coil(0x1F, true).await.unwrap().unwrap();
    assert_eq!((plc.get("M", 6, 5), plc.get("Y", 0x1F, 1)), (vec![0, 1, 0, 1, 0], vec![1]));
    assert_eq!(client.read_coils(8192 + 8, 2).await.unwrap(), Ok(vec![false, true]));
    plc.set("X", 9, &[1]);
    assert_eq!(client.read_discrete_inputs(8, 2).await.unwrap(), Ok(vec![false, true]));
    assert_eq!(client.read_input_registers(0, 1).await.unwrap(), Err(ExceptionCode::IllegalDataAddress));
}

/// Notes each request. A register holds its own address, and the odd coils are on.
#[derive(Clone, Default)]
struct Meter(Arc<Mutex<Vec<(u8, Request<'static>)>>>);

impl Service for Meter {
    type Request = SlaveRequest<'static>;
    type Response = Response;
    type Exception = ExceptionCode;
    type Future = Ready<Result<Response, ExceptionCode>>;

    fn call(&self, SlaveRequest { slave, request }: Self::Request) -> Self::Future {
        self.0.lock().unwrap().push((slave, request.clone()));
        ready(match request {
            Request::ReadHoldingRegisters(at @ ..1000, count) => {
                Ok(Response::ReadHoldingRegisters((at..at + count).collect()))
            }
            Request::ReadCoils(at, count) => {
                Ok(Response::ReadCoils((at..at + count).map(|coil| coil % 2 == 1).collect()))
            }
            Request::WriteSingleRegister(at, value) => Ok(Response::WriteSingleRegister(at, value)),
            Request::WriteMultipleRegisters(at, values) => {
                Ok(Response::WriteMultipleRegisters(at, values.len() as u16))
            }
            Request::WriteMultipleCoils(at, values) => Ok(Response::WriteMultipleCoils(at, values.len() as u16)),
            _ => Err(ExceptionCode::IllegalDataAddress),
        })
    }
}

#[tokio::test]
async fn mc_and_modbus_clients_read_and_write_a_tokio_modbus_server() {
    let (port, meter) = (Port::open().await, Meter::default());
    let (rig, service) = (Rig::to(port.address(), "protocol = 'modbus'\nunit = 7").await, meter.clone());
    tokio::spawn(async move {
        let accept = |stream, _| ready(Ok(Some((service.clone(), stream))));
        Server::new(port.0).serve(&accept, |error| panic!("{error}")).await
    });

    let mut line = rig.mc().await;
    assert_eq!(line.ask_mc(&mc("0104 0000 2C0100A8 0200")).await, data("2C01 2D01"));
    assert_eq!(line.ask_1e(&hex("00 FF 0000 01000000 204D 0300")).await, data("10 10"));
    assert_eq!(line.ask_mc(&mc("0114 0000 050000A8 0200 3412 7856")).await, data(""));
    assert_eq!(line.ask_mc(&mc("0114 0100 1000009D 0300 1100")).await, data(""));
    assert_eq!(line.ask_mc(&mc("0104 0000 E80300A8 0100")).await, Err(0xC056));
    let mut client = connect_slave(rig.address(true, Tcp), Slave(1)).await.unwrap();
    client.write_single_register(9, 42).await.unwrap().unwrap();

    let expected = [
        Request::ReadHoldingRegisters(300, 2),
        Request::ReadCoils(8193, 3),
        Request::WriteMultipleRegisters(5, vec![0x1234, 0x5678].into()),
        Request::WriteMultipleCoils(16, vec![true, true, false].into()),
        Request::ReadHoldingRegisters(1000, 1),
        Request::WriteSingleRegister(9, 42),
    ];
    assert_eq!(*meter.0.lock().unwrap(), expected.map(|request| (7, request)));
}
