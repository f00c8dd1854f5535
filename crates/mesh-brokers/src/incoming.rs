//! Reading frames from a socket, for the clients that parse their own: NATS and Redis.

use bytes::{Buf, BytesMut};
use mesh_core::Result;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::socket::from_io_error;

const READ_SIZE: usize = 64 << 10;

/// An empty read buffer that has grown past this is given back.
const MAX_IDLE_BUFFER: usize = 4 << 20;

/// Reads until the server hangs up, beginning with what is already in `input`.
///
/// `take` deals with the first frame and returns its length, or `None` if it has not all arrived.
/// It is called at least once after every read.
pub(crate) async fn read_frames(
    mut socket: impl AsyncRead + Unpin,
    mut input: BytesMut,
    mut take: impl FnMut(&[u8]) -> Result<Option<usize>>,
) -> Result<()> {
    let mut largest_backlog = 0;
    loop {
        largest_backlog = input.len().max(largest_backlog);
        let mut taken = 0;
        while let Some(length) = take(&input[taken..])? {
            taken += length;
        }
        input.advance(taken);
        if input.is_empty() && largest_backlog > MAX_IDLE_BUFFER {
            (input, largest_backlog) = (BytesMut::new(), 0);
        }
        input.reserve(READ_SIZE);
        if socket.read_buf(&mut input).await.map_err(|error| from_io_error(&error))? == 0 {
            return Ok(());
        }
    }
}
