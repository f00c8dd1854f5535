//! Certificates for one run, made by the `openssl` program.

use std::{path::PathBuf, process::Command};

use anyhow::{Context, Result};

use super::{Lab, find};

/// An authority, and the certificates that it has signed for a server and a client.
pub(crate) struct Authority(PathBuf);

impl Authority {
    /// The server's certificate is good for 127.0.0.1 alone.
    pub(crate) async fn new(lab: &Lab) -> Result<Self> {
        let openssl = find("openssl")
            .context("openssl is missing; install it with: sudo apt-get install openssl")?;
        let folder = lab.folder("authority")?;
        let signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE";
        let server = format!("{signed} -addext subjectAltName=IP:127.0.0.1");
        for (name, extra) in [("ca", ""), ("server", &server), ("client", signed)] {
            let subject = lab.unique(name);
            let args = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 \
                 -subj /CN={subject} -keyout {name}.key -out {name}.pem {extra}"
            );
            let mut command = Command::new(&openssl);
            command.args(args.split_whitespace()).current_dir(&folder);
            lab.output(&mut command, b"").await?.expect(0)?;
        }
        Ok(Self(folder))
    }

    /// The path of `ca`, `server` or `client`, with the ending `.pem` or `.key`.
    pub(crate) fn path(&self, file: &str) -> String {
        self.0.join(file).display().to_string()
    }

    /// The URL options that present its client certificate.
    pub(crate) fn identity(&self) -> String {
        format!("cert={}&key={}", self.path("client.pem"), self.path("client.key"))
    }
}
