//! A simulated power supply with a load of 100 ohms, which speaks SCPI on loopback.
//!
//! ```text
//! cargo run -p dl-serve --example simulated_supply [PORT]
//! ```
//!
//! The port defaults to 5025, where `supply.yaml` expects it.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
};

const LOAD_OHMS: f64 = 100.0;

#[derive(Default)]
struct Supply {
    volts: f64,
    is_on: bool,
}

impl Supply {
    /// Carries out one command. Only a query has a reply.
    fn obey(&mut self, command: &str) -> Option<String> {
        let (header, argument) = command.split_once(' ').unwrap_or((command, ""));
        let amperes = if self.is_on { self.volts / LOAD_OHMS } else { 0.0 };
        match header.to_uppercase().as_str() {
            "*IDN?" => return Some("Simulated,Supply,0,1.0".into()),
            "*OPC?" => return Some("1".into()),
            "VOLT?" => return Some(format!("{:+.5E}", self.volts)),
            "MEAS:CURR?" => return Some(format!("{amperes:+.5E}")),
            "OUTP?" => return Some(u8::from(self.is_on).to_string()),
            "*RST" => *self = Self::default(),
            "VOLT" => self.volts = argument.parse().unwrap_or(self.volts),
            "OUTP" => self.is_on = argument == "1" || argument.eq_ignore_ascii_case("on"),
            _ => eprintln!("unknown command {command:?}"),
        }
        None
    }

    fn serve(&mut self, mut client: &TcpStream) -> io::Result<()> {
        for line in BufReader::new(client).lines() {
            let replies: Vec<_> = line?.split(';').filter_map(|c| self.obey(c.trim())).collect();
            if !replies.is_empty() {
                client.write_all((replies.join(";") + "\n").as_bytes())?;
            }
        }
        Ok(())
    }
}

fn main() -> io::Result<()> {
    let port = std::env::args().nth(1).unwrap_or_else(|| "5025".into());
    let listener = TcpListener::bind(format!("127.0.0.1:{port}"))?;
    println!("listening on {}", listener.local_addr()?);
    // Like most instruments, it talks to one client at a time.
    let mut supply = Supply::default();
    for client in listener.incoming() {
        if let Err(error) = supply.serve(&client?) {
            eprintln!("{error}");
        }
    }
    Ok(())
}
