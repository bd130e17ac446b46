//! The first pass over a value, which notes the classes of byte that it has. Each detector needs certain ones, and
//! most values have few.

/// How many bytes are classified at once.
const LANES: usize = 32;

/// A set of classes, one bit for each.
#[derive(Clone, Copy)]
pub struct Classes(u8);

impl Classes {
    /// Any byte but those of a name or a number.
    pub const PUNCTUATION: u8 = 1;
    pub const MARKUP: u8 = 2;
    pub const SLASH: u8 = 4;
    pub const SEPARATOR: u8 = 8;
    /// What starts an expansion in a shell or a template.
    pub const EXPANSION: u8 = 16;
    pub const COLON: u8 = 32;
    pub const PERCENT: u8 = 64;
    pub const QUOTE: u8 = 128;
    #[cfg(any(test, feature = "fuzzing"))]
    pub const ALL: Self = Self(u8::MAX);

    pub fn of(value: &[u8]) -> Self {
        static BY_BYTE: [u8; 256] = {
            let (mut table, mut byte) = ([0; 256], 0);
            while byte < 256 {
                table[byte] = classes_of(byte as u8);
                byte += 1;
            }
            table
        };
        let Some(last) = value.last_chunk::<LANES>() else {
            return Self(value.iter().fold(0, |classes, byte| classes | BY_BYTE[usize::from(*byte)]));
        };
        let mut lanes = last.map(classes_of);
        for chunk in value.as_chunks::<LANES>().0 {
            for lane in 0..LANES {
                lanes[lane] |= classes_of(chunk[lane]);
            }
        }
        Self(lanes.into_iter().fold(0, |classes, lane| classes | lane))
    }

    pub fn any(self, classes: u8) -> bool {
        self.0 & classes != 0
    }
}

/// It has no branch and no table, so that the compiler turns a loop over it into SIMD instructions.
#[inline(always)]
const fn classes_of(byte: u8) -> u8 {
    /// All ones if the byte is one of those listed.
    macro_rules! is {
        ($($member:literal),+) => { (0 $(| mask(byte == $member))+) };
    }
    let is_word = mask((byte | 0x20).wrapping_sub(b'a') < 26)
        | mask(byte.wrapping_sub(b'0') < 10)
        | mask(byte >= 0x80)
        | is!(b'_', b'-', b'.');
    (Classes::PUNCTUATION & !is_word)
        | (Classes::MARKUP & is!(b'<', b'='))
        | (Classes::SLASH & is!(b'/', b'\\'))
        | (Classes::SEPARATOR & is!(b';', b'|', b'&', b'`', b'\n', b'\r'))
        | (Classes::EXPANSION & is!(b'{', b'$', b'@'))
        | (Classes::COLON & is!(b':'))
        | (Classes::PERCENT & is!(b'%'))
        | (Classes::QUOTE & is!(b'\'', b'"', b'`'))
}

#[inline(always)]
const fn mask(holds: bool) -> u8 {
    (holds as u8).wrapping_neg()
}
