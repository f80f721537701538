//! Frames on a stream: a length of four bytes, little-endian, then that many encoded bytes.

use std::io;

use bytes::BytesMut;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use pulsetree_base::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio_util::codec::{Decoder, LengthDelimitedCodec};

const LENGTH_BYTES: usize = 4;
const READ_BYTES: usize = 64 << 10;
/// After a frame that is larger than this, a link gives its buffer back.
const KEPT_BYTES_MAX: usize = 8 * READ_BYTES;

/// Encodes the frame in place, which saves the copy that the codec's encoder would make.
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
    let length = u32::from_le_bytes(prefix) as usize;
    if length > bytes_max {
        return Err(io::Error::new(
            io::ErrorKind::InvalidData,
            format!("a frame of {length} bytes is too long"),
        ));
    }
    let mut bytes = vec![0; length];
    stream.read_exact(&mut bytes).await?;
    decode(&bytes)
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    codec::decode(bytes).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}

/// Reads frames in bulk. A `FramedRead` would not tell of a read that brings only a part of a frame,
/// and on a thin link that is the only sign of life.
pub(super) struct FrameReader<R> {
    stream: R,
    scratch: Box<[u8]>,
    unframed: BytesMut,
    framing: LengthDelimitedCodec,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    pub fn new(stream: R) -> Self {
        let (scratch, framing) = (
            vec![0; READ_BYTES].into(),
            LengthDelimitedCodec::builder()
                .length_field_length(LENGTH_BYTES)
                .little_endian()
                .max_frame_length(codec::BYTES_MAX)
                .new_codec(),
        );
        Self { stream, scratch, unframed: BytesMut::new(), framing }
    }

    /// Reads once, and returns the frames that are now whole, if any.
    pub async fn next<T: DeserializeOwned>(&mut self) -> io::Result<Vec<T>> {
        match self.stream.read(&mut self.scratch).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => self.unframed.extend_from_slice(&self.scratch[..count]),
        }
        let mut frames = Vec::new();
        while let Some(frame) = self.framing.decode(&mut self.unframed)? {
            frames.push(decode(&frame)?);
            if frame.len() > KEPT_BYTES_MAX {
                self.unframed = BytesMut::from(&self.unframed[..]);
            }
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
