//! Reads the captcha aloud. `voice/README.md` credits and describes the recordings.

use rand::RngExt;
use rand::rngs::StdRng;

const VOICE: &[u8] = include_bytes!("voice/characters.pcm");
/// How many samples each character's recording has.
const SAMPLES_PER_CHARACTER: usize = 7200;
const SAMPLE_RATE: u32 = 8000;

/// One recording, played faster or slower.
fn recording(character: usize, speed: f32) -> impl DoubleEndedIterator<Item = f32> {
    let sample = move |index: usize| {
        f32::from(VOICE[character * SAMPLES_PER_CHARACTER + index.min(SAMPLES_PER_CHARACTER - 1)].cast_signed()) / 128.0
    };
    (0..(SAMPLES_PER_CHARACTER as f32 / speed) as usize).map(move |step| {
        let at = step as f32 * speed;
        sample(at as usize) * (1.0 - at.fract()) + sample(at as usize + 1) * at.fract()
    })
}

/// Returns a WAV file in which the characters are spoken.
pub fn speak(characters: &[usize], random: &mut StdRng) -> Vec<u8> {
    let mut track = vec![0.0; SAMPLE_RATE as usize / 2];
    for &character in characters {
        let volume = random.random_range(0.6..0.8);
        track.extend(recording(character, random.random_range(0.88..1.12)).map(|sample| sample * volume));
        track.resize(track.len() + random.random_range(2000..5000), 0.0);
    }
    // The background is quiet speech played backwards, so that no stretch equals a recording and no gap is silent.
    let mut background = Vec::new();
    while background.len() < track.len() {
        background.extend(
            recording(random.random_range(0..VOICE.len() / SAMPLES_PER_CHARACTER), random.random_range(0.7..1.3)).rev(),
        );
    }
    let mixed = track
        .iter()
        .zip(background)
        .map(|(speech, background)| speech + 0.09 * background + random.random_range(-0.012..0.012));
    let samples: Vec<u8> = mixed.flat_map(|sample| ((sample * 32767.0) as i16).to_le_bytes()).collect();

    let size = |extra: u32| (samples.len() as u32 + extra).to_le_bytes();
    // 16-bit PCM on one channel.
    let format = [16, 0x0001_0001, SAMPLE_RATE, SAMPLE_RATE * 2, 0x0010_0002].map(u32::to_le_bytes).concat();
    [b"RIFF", &size(36)[..], b"WAVEfmt ", &format, b"data", &size(0), &samples].concat()
}
