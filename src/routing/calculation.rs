//! The IP address calculation method (QE71 manual 15.3.4, 15.3.5).

use std::net::{Ipv4Addr, SocketAddr};

use crate::protocol::station::StationId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Calculation {
    /// This relay's own address on the network.
    pub ip: Ipv4Addr,
    pub mask: Ipv4Addr,
    pub port: u16,
}

impl Calculation {
    /// The mask of the address's class. Classes D and E have none.
    pub fn class_mask(ip: Ipv4Addr) -> Option<Ipv4Addr> {
        match ip.octets() {
            [0..=127, ..] => Some(Ipv4Addr::new(255, 0, 0, 0)),
            [128..=191, ..] => Some(Ipv4Addr::new(255, 255, 0, 0)),
            [192..=223, ..] => Some(Ipv4Addr::new(255, 255, 255, 0)),
            _ => None,
        }
    }

    /// The station's address, or why it has none.
    pub fn address(self, id: StationId) -> Result<SocketAddr, String> {
        let is_class_c = matches!(self.ip.octets(), [192..=255, ..]);
        let numbers = Ipv4Addr::new(0, 0, if is_class_c { 0 } else { id.network }, id.station);
        let subnet = self.ip & self.mask;
        let address = subnet | numbers;
        if address & self.mask != subnet {
            return Err(format!(
                "the calculation gives {address}, which is outside the subnet {subnet} with mask {}",
                self.mask
            ));
        }
        // With the numbers reaching into the mask, two stations could share one address.
        if !(Ipv4Addr::new(0, 0, 0, id.station) & self.mask).is_unspecified() {
            return Err(format!("the station number does not fit beside the mask {}", self.mask));
        }
        if address | self.mask == Ipv4Addr::BROADCAST {
            return Err(format!("the calculation gives {address}, the subnet's broadcast address"));
        }
        Ok((address, self.port).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(ip: &str, mask: Option<&str>, id: &str) -> Result<String, String> {
        let ip = ip.parse().unwrap();
        let mask = mask.map_or(Calculation::class_mask(ip).unwrap(), |mask| mask.parse().unwrap());
        Calculation { ip, mask, port: 5010 }.address(id.parse().unwrap()).map(|address| address.to_string())
    }

    #[test]
    fn the_manuals_three_examples_give_its_addresses() {
        assert_eq!(address("121.35.129.2", None, "3/5").unwrap(), "121.0.3.5:5010");
        assert_eq!(address("132.56.250.10", None, "3/5").unwrap(), "132.56.3.5:5010");
        assert_eq!(address("202.101.48.10", None, "3/2").unwrap(), "202.101.48.2:5010");
    }

    #[test]
    fn numbers_never_change_the_subnet() {
        assert_eq!(address("10.1.3.9", Some("255.255.255.0"), "3/5").unwrap(), "10.1.3.5:5010");
        assert!(address("10.1.4.9", Some("255.255.255.0"), "3/5").is_err());
        assert_eq!(address("192.0.2.65", Some("255.255.255.192"), "1/5").unwrap(), "192.0.2.69:5010");
        for beyond in ["1/63", "1/64", "1/69"] {
            assert!(address("192.0.2.65", Some("255.255.255.192"), beyond).is_err(), "{beyond}");
        }
    }
}
