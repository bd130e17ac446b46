//! Undoes every layer of a request's `Content-Encoding` as the body streams, a bounded slice at a time.

use super::coding::{self, Coding, Decoder};

/// The most that is read in one go, after which other requests on the thread get a turn.
pub const SLICE_LENGTH: usize = 32 << 10;
/// Just above the best that gzip can do. Past it, a few bytes from a client would cost unlimited work.
const MAX_RATIO: usize = 1100;

struct Layer {
    decoder: Decoder,
    output: Vec<u8>,
    /// How much of `output` the next layer has consumed.
    consumed: usize,
}

/// The decoders of one body, outermost first.
pub struct Decompressor {
    layers: Vec<Layer>,
    /// How many more bytes the layers may produce, for the input so far.
    allowance: usize,
}

impl Decompressor {
    /// `None` if the body is not compressed. `limit` bytes may be produced at any ratio.
    pub fn new(codings: &str, limit: usize) -> Result<Option<Self>, &'static str> {
        let layers = coding::layers(codings).map(|coding: Option<Coding>| {
            let decoder = Decoder::new(coding.ok_or("unknown Content-Encoding")?);
            Ok(Layer { decoder, output: Vec::new(), consumed: 0 })
        });
        let layers = layers.collect::<Result<Vec<_>, &str>>()?;
        Ok((!layers.is_empty()).then(|| Self { allowance: limit * layers.len(), layers }))
    }

    /// Consumes some `input`, and gives the next slice. An empty one means that more input is needed.
    pub fn read(&mut self, input: &mut &[u8]) -> Result<&[u8], &'static str> {
        let innermost = self.layers.len() - 1;
        let mut depth = innermost;
        loop {
            let (outer, inner) = self.layers.split_at_mut(depth);
            let layer = &mut inner[0];
            let available = outer.last().map_or(*input, |source| &source.output[source.consumed..]);
            let mut rest = available;
            layer.output.resize(SLICE_LENGTH, 0);
            let length = layer.decoder.read(&mut rest, &mut layer.output).map_err(|_| "corrupt compressed data")?;
            layer.output.truncate(length);
            layer.consumed = 0;
            let consumed = available.len() - rest.len();
            match outer.last_mut() {
                Some(source) => source.consumed += consumed,
                None => {
                    *input = &input[consumed..];
                    self.allowance = self.allowance.saturating_add(consumed * MAX_RATIO);
                }
            }
            self.allowance = self.allowance.checked_sub(length).ok_or("compressed data that expands too much")?;
            match length {
                0 if depth == 0 => return Ok(&[]),
                0 => depth -= 1,
                _ if depth == innermost => return Ok(&self.layers[innermost].output),
                _ => depth += 1,
            }
        }
    }

    pub fn max_memory(&self) -> usize {
        self.layers.iter().map(|layer| layer.decoder.max_memory() + SLICE_LENGTH).sum()
    }

    /// Whether the input so far ends where every layer's stream does.
    pub fn is_complete(&self) -> bool {
        self.layers.iter().all(|layer| layer.decoder.is_complete())
    }
}
