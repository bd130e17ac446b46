//! The built-in captcha. Its text and its distortion are both derived from the ticket and the signing key, so nothing
//! is stored, and fetching it twice reveals nothing new.

mod audio;
mod image;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::ticket::Ticket;
use crate::util::signing::Signer;

/// Characters that are easy to tell apart by eye and by ear. The glyphs and the recordings are in this order.
const ALPHABET: &[u8; 16] = b"2345679HKLMRUWXY";
const LENGTH: usize = 6;

/// The captcha of one ticket. It can be drawn, spoken, or compared with an answer.
pub struct Captcha {
    /// The answer, as indexes into `ALPHABET`.
    characters: [usize; LENGTH],
    random: StdRng,
}

impl Captcha {
    pub fn of(ticket: &Ticket, signer: &Signer) -> Self {
        let text = signer.derive(&[b"captcha-text-v1"], &ticket.id);
        Self {
            characters: std::array::from_fn(|index| usize::from(text[index]) % ALPHABET.len()),
            random: StdRng::from_seed(signer.derive(&[b"captcha-noise-v1"], &ticket.id)),
        }
    }

    pub fn is_answered_by(&self, answer: &str) -> bool {
        let typed = answer.chars().filter(|c| !c.is_whitespace()).map(|c| c.to_ascii_uppercase());
        typed.eq(self.characters.map(|index| char::from(ALPHABET[index])))
    }

    pub fn png(mut self) -> Vec<u8> {
        image::draw(&self.characters, &mut self.random)
    }

    pub fn wav(mut self) -> Vec<u8> {
        audio::speak(&self.characters, &mut self.random)
    }
}
