//! Undoes HTML's character references, as a browser does in an attribute's value.

/// The named references for the characters that matter in a URL or in CSS.
const NAMED: [(&str, u8); 11] = [
    ("colon;", b':'),
    ("Tab;", b'\t'),
    ("NewLine;", b'\n'),
    ("lpar;", b'('),
    ("rpar;", b')'),
    ("sol;", b'/'),
    ("bsol;", b'\\'),
    ("commat;", b'@'),
    ("quot;", b'"'),
    ("apos;", b'\''),
    ("amp;", b'&'),
];

/// The bytes of a text with its references decoded. A character outside ASCII becomes `?`.
pub struct Unescaped<'a>(&'a [u8]);

impl<'a> Unescaped<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self(text)
    }

    /// A number may have any count of leading zeros, and needs no semicolon.
    fn number(&mut self, skipped: usize, radix: u32) -> u8 {
        let digits = self.0[skipped..].iter().map_while(|digit| char::from(*digit).to_digit(radix));
        let (code, length) = digits.fold((0u32, skipped), |(code, length), digit| {
            (code.saturating_mul(radix).saturating_add(digit), length + 1)
        });
        self.0 = &self.0[length..];
        self.0 = self.0.strip_prefix(b";").unwrap_or(self.0);
        u8::try_from(code).ok().filter(u8::is_ascii).unwrap_or(b'?')
    }
}

impl Iterator for Unescaped<'_> {
    type Item = u8;

    fn next(&mut self) -> Option<u8> {
        let byte = *self.0.split_off_first()?;
        if byte != b'&' {
            return Some(byte);
        }
        Some(match *self.0 {
            [b'#', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit() => self.number(2, 16),
            [b'#', b'0'..=b'9', ..] => self.number(1, 10),
            _ => match NAMED.iter().find(|(name, _)| self.0.starts_with(name.as_bytes())) {
                Some((name, character)) => {
                    self.0 = &self.0[name.len()..];
                    *character
                }
                None => byte,
            },
        })
    }
}
