//! The built-in captcha. Its text and its distortion both follow from the
//! ticket and the key, so nothing is stored, and asking twice shows nothing new.

mod audio;
mod image;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::ticket::Ticket;
use crate::signing::Signer;

/// Characters that are told apart by eye and by ear. The glyphs and the voice are in this order.
const ALPHABET: &[u8; 16] = b"2345679HKLMRUWXY";
const LENGTH: usize = 6;

pub struct Captcha {
    /// Places in the alphabet.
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
