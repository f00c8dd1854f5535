//! The handshake on a new socket: INFO, TLS and CONNECT.

use bytes::{Buf, BytesMut};
use mesh_core::{Broker, Error, ErrorKind, Result, text, transport::Server};
use serde_json::json;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

use super::{
    credentials::Credentials,
    wire::{self, Info, Op, not_nats},
};
use crate::{
    dial::{Dialer, login, unreachable},
    socket::{self, Security, Socket, from_io_error, hung_up},
};

/// NATS's own URL options.
#[derive(Debug)]
pub(super) struct Options {
    credentials: Option<Credentials>,
    /// Whether TLS begins with the first byte, as a server with `handshake_first` expects.
    pub(super) tls_first: bool,
    /// Whether the servers that the cluster advertises may be dialled.
    pub(super) advertised: bool,
}

/// A socket on which the server has accepted the login.
pub(super) struct LoggedIn {
    pub(super) socket: Socket,
    /// What has been read past the handshake.
    pub(super) input: BytesMut,
    pub(super) info: Info,
}

impl Options {
    pub(super) fn take(broker: &mut Broker) -> Result<Self> {
        Ok(Self {
            credentials: Credentials::take(broker)?,
            tls_first: broker.take_option("tls_first")?.unwrap_or(false),
            advertised: broker.take_option("advertised")?.unwrap_or(false),
        })
    }
}

pub(super) async fn log_in(
    dialer: &Dialer,
    server: &Server,
    options: &Options,
) -> Result<LoggedIn> {
    let mut input = BytesMut::new();
    let (mut socket, mut info) = greet(dialer, server, options, &mut input).await?;
    let mut connect = json!({
        "verbose": false,
        "pedantic": false,
        "lang": "rust",
        "version": env!("CARGO_PKG_VERSION"),
        "name": dialer.dial.client_name,
        // Asks for a new INFO when the cluster changes or the server is about to stop.
        "protocol": 1,
        "echo": true,
        "headers": info.headers,
        "no_responders": info.headers,
        "tls_required": dialer.dial.tls || info.tls_required,
    });
    match (&server.user, &server.password) {
        (Some(user), Some(password)) => {
            (connect["user"], connect["pass"]) = (user.expose().into(), password.expose().into());
        }
        (Some(token), None) => connect["auth_token"] = token.expose().into(),
        (None, _) => {}
    }
    if let Some(credentials) = &options.credentials {
        credentials.sign(&info.nonce, &mut connect)?;
    }
    let sent = async {
        socket.write_all(format!("CONNECT {connect}\r\nPING\r\n").as_bytes()).await?;
        socket.flush().await
    };
    sent.await.map_err(|error| from_io_error(&error))?;
    let wants_key = !info.nonce.is_empty() && options.credentials.is_none();
    loop {
        match wire::decode(&input)? {
            None => read(&mut socket, &mut input).await?,
            Some((Op::Error(error), _)) => return Err(refusal(error, wants_key)),
            Some((Op::Pong, length)) => {
                input.advance(length);
                return Ok(LoggedIn { socket, input, info });
            }
            Some((op, length)) => {
                if let Op::Info(json) = op {
                    info = Info::parse(json)?;
                }
                input.advance(length);
            }
        }
    }
}

/// Reads the server's INFO, and sets up TLS before or after it.
async fn greet(
    dialer: &Dialer,
    server: &Server,
    options: &Options,
    input: &mut BytesMut,
) -> Result<(Socket, Info)> {
    if options.tls_first {
        let mut socket = dialer.open(server).await.map_err(|error| {
            let hint = "tls_first=true needs a server with handshake_first";
            let got_clear_text = error.to_string().contains("corrupt message");
            if got_clear_text { error.context(hint) } else { error }
        })?;
        let info = read_info(&mut socket, input).await?;
        return Ok((socket, info));
    }
    let mut tcp = socket::connect(&server.host, server.port.unwrap_or_default()).await?;
    // This is a little less than the dialler's own timeout, whose error could not name the option.
    let limit = dialer.dial.connect_timeout.mul_f32(0.9);
    let info = tokio::time::timeout(limit, read_info(&mut tcp, input)).await.map_err(|_| {
        unreachable("no answer in time; a server with handshake_first needs tls_first=true")
    })??;
    if dialer.dial.tls && !info.tls_required && !info.tls_available {
        return Err(Error::new(ErrorKind::Tls, "TLS failed: this server offers none"));
    }
    if !dialer.dial.tls && !info.tls_required {
        return Ok((Box::new(tcp), info));
    }
    // Nothing that came in clear text may pass for having come in TLS.
    input.clear();
    let security = if dialer.dial.tls {
        dialer.security.clone()
    } else {
        // As in every NATS client, `nats://` follows a server that demands TLS.
        let mut dial = dialer.dial.clone();
        dial.tls = true;
        Security::new(&dial)?
    };
    Ok((security.wrap(dialer.certificate_name(server), tcp).await?, info))
}

async fn read_info(socket: &mut (impl AsyncRead + Unpin), input: &mut BytesMut) -> Result<Info> {
    loop {
        match wire::decode(input)? {
            None => read(socket, input).await?,
            Some((Op::Info(json), length)) => {
                let info = Info::parse(json)?;
                input.advance(length);
                if info.lame_duck {
                    return Err(unreachable("the server is shutting down"));
                }
                return Ok(info);
            }
            Some((Op::Error(error), _)) => return Err(refusal(error, false)),
            Some(_) => return Err(not_nats()),
        }
    }
}

async fn read(socket: &mut (impl AsyncRead + Unpin), input: &mut BytesMut) -> Result<()> {
    input.reserve(4096);
    match socket.read_buf(input).await {
        Ok(0) => Err(hung_up()),
        Ok(_) => Ok(()),
        Err(error) => Err(from_io_error(&error)),
    }
}

fn refusal(error: &[u8], wants_key: bool) -> Error {
    let error = String::from_utf8_lossy(error).to_lowercase();
    let error = text::printable(&error);
    if !error.contains("auth") || error.contains("timeout") {
        return unreachable(format_args!("the server answers: {error}"));
    }
    let hint = if wants_key { "; this server takes nkey=FILE or creds=FILE" } else { "" };
    login(format_args!("{error}{hint}"))
}
