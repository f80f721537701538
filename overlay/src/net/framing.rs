//! Frames on a stream: a length of four bytes, little-endian, then that many encoded bytes.

use std::io;

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use pulsetree_base::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

const LENGTH_BYTES: usize = 4;
const READ_BYTES: usize = 64 << 10;

pub fn append_frame<T: Serialize>(frame: &T, bytes: &mut Vec<u8>) {
    let start = bytes.len();
    bytes.extend([0; LENGTH_BYTES]);
    codec::encode_into(frame, bytes);
    let length = (bytes.len() - start - LENGTH_BYTES) as u32;
    bytes[start..start + LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
}

pub(super) async fn write_frame<T: Serialize>(
    stream: &mut (impl AsyncWrite + Unpin),
    frame: &T,
) -> io::Result<()> {
    let mut bytes = Vec::new();
    append_frame(frame, &mut bytes);
    stream.write_all(&bytes).await?;
    stream.flush().await
}

/// Reads one frame and not a byte more.
pub(super) async fn read_frame<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
    bytes_max: usize,
) -> io::Result<T> {
    let mut prefix = [0; LENGTH_BYTES];
    stream.read_exact(&mut prefix).await?;
    let mut bytes = vec![0; length(prefix, bytes_max)?];
    stream.read_exact(&mut bytes).await?;
    decode(&bytes)
}

fn length(prefix: [u8; LENGTH_BYTES], bytes_max: usize) -> io::Result<usize> {
    let length = u32::from_le_bytes(prefix) as usize;
    if length > bytes_max {
        return Err(io::Error::new(
            io::ErrorKind::InvalidData,
            format!("a frame of {length} bytes is too long"),
        ));
    }
    Ok(length)
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    codec::decode(bytes).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}

/// Reads frames in bulk.
pub(super) struct FrameReader<R> {
    stream: R,
    buffer: Vec<u8>,
    filled: usize,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    pub fn new(stream: R) -> Self {
        Self { stream, buffer: Vec::new(), filled: 0 }
    }

    /// Reads once, and returns the frames that are now whole, if any.
    pub async fn next<T: DeserializeOwned>(&mut self) -> io::Result<Vec<T>> {
        self.buffer.resize(self.buffer.len().max(self.filled + READ_BYTES), 0);
        match self.stream.read(&mut self.buffer[self.filled..]).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => self.filled += count,
        }
        let (mut frames, mut rest) = (Vec::new(), &self.buffer[..self.filled]);
        while let Some((prefix, body)) = rest.split_first_chunk()
            && let Some((frame, after)) = body.split_at_checked(length(*prefix, codec::BYTES_MAX)?)
        {
            frames.push(decode(frame)?);
            rest = after;
        }
        let used = self.filled - rest.len();
        if used > 0 {
            self.buffer.copy_within(used..self.filled, 0);
            self.filled -= used;
            self.buffer.truncate(self.filled + 2 * READ_BYTES);
            self.buffer.shrink_to(self.filled + 8 * READ_BYTES);
        }
        Ok(frames)
    }
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;

    use super::*;

    #[test]
    fn frames_survive_being_split_across_reads() {
        let sent: Vec<String> = [0, 5, 3 * READ_BYTES, 1].map(|size| "x".repeat(size)).into();
        let mut bytes = Vec::new();
        for frame in &sent {
            append_frame(frame, &mut bytes);
        }
        let mut reader = FrameReader::new(bytes.as_slice());
        let mut received: Vec<String> = Vec::new();
        while let Ok(frames) = block_on(reader.next()) {
            received.extend::<Vec<String>>(frames);
        }
        assert_eq!(received, sent);
    }

    #[test]
    fn an_overlong_frame_is_refused_before_it_is_read() {
        let error = block_on(FrameReader::new([0xff; 4].as_slice()).next::<u8>()).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    }
}
