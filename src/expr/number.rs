//! Reads a number that a client has sent, as lenient origins do.

use cel::Value;

/// The conversion that a rule asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Conversion {
    Int,
    UInt,
    Double,
}

/// How an origin gets a number out of text. All of them skip white space before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NumberStyle {
    /// The whole text, with digit separators, a radix prefix or another script's digits, as Python and Go read it.
    Whole,
    /// The decimal number at its start, as PHP and `parseFloat` read it.
    LeadingDecimal,
    /// The digits at its start, as `atoi` and `parseInt` read it. It applies only to a conversion to an integer.
    LeadingDigits,
}

impl NumberStyle {
    pub const ALL: [Self; 3] = [Self::Whole, Self::LeadingDecimal, Self::LeadingDigits];
}

impl Conversion {
    /// A fraction is dropped, and a number that is out of range becomes the nearest one in range.
    pub fn read(self, text: &str, style: NumberStyle) -> Option<Value> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{FEFF}');
        let number = match style {
            NumberStyle::Whole => whole(text)?,
            NumberStyle::LeadingDigits if self != Self::Double => leading_digits(text)?,
            NumberStyle::LeadingDecimal | NumberStyle::LeadingDigits => leading_decimal(text)?,
        };
        let integer = match number {
            Number::Integer(integer) => integer,
            Number::Decimal(decimal) if self == Self::Double => return Some(Value::Float(decimal)),
            Number::Decimal(decimal) if decimal.is_nan() => return None,
            Number::Decimal(decimal) => decimal as i128,
        };
        match self {
            Self::Int => Some(Value::Int(integer.clamp(i64::MIN.into(), i64::MAX.into()) as i64)),
            Self::UInt => (integer >= 0).then(|| Value::UInt(integer.min(u64::MAX.into()) as u64)),
            Self::Double => Some(Value::Float(integer as f64)),
        }
    }
}

enum Number {
    Integer(i128),
    Decimal(f64),
}

fn decimal(text: &str) -> Option<Number> {
    text.parse().map(Number::Integer).or_else(|_| text.parse().map(Number::Decimal)).ok()
}

/// The length of the optional sign and the digits at the start of `text`, if there are any digits.
fn integer_length(text: &str) -> Option<usize> {
    let sign = usize::from(text.starts_with(['+', '-']));
    let digits = text[sign..].bytes().take_while(u8::is_ascii_digit).count();
    (digits > 0).then_some(sign + digits)
}

fn leading_digits(text: &str) -> Option<Number> {
    decimal(&text[..integer_length(text)?])
}

fn leading_decimal(text: &str) -> Option<Number> {
    let mut end = integer_length(text).unwrap_or(usize::from(text.starts_with(['+', '-'])));
    if text[end..].starts_with('.') {
        end += 1 + text[end + 1..].bytes().take_while(u8::is_ascii_digit).count();
    }
    if text[end..].starts_with(['e', 'E']) {
        end += integer_length(&text[end + 1..]).map_or(0, |length| 1 + length);
    }
    decimal(&text[..end])
}

fn whole(text: &str) -> Option<Number> {
    let plain: String = text.chars().filter(|c| !matches!(c, '_' | ',')).map(ascii_digit).collect();
    let unsigned = plain.strip_prefix(['+', '-']).unwrap_or(&plain);
    let radix = match unsigned.as_bytes() {
        [b'0', b'x' | b'X', _, ..] => 16,
        [b'0', b'o' | b'O', _, ..] => 8,
        [b'0', b'b' | b'B', _, ..] => 2,
        _ => return decimal(&plain),
    };
    let append = |number: i128, digit: char| {
        Some(number.saturating_mul(radix.into()).saturating_add(digit.to_digit(radix)?.into()))
    };
    let magnitude = unsigned[2..].chars().try_fold(0, append)?;
    Some(Number::Integer(if plain.starts_with('-') { -magnitude } else { magnitude }))
}

/// Python and Java read the decimal digits of every script. Unicode keeps those in runs of ten that start at zero.
fn ascii_digit(c: char) -> char {
    static DIGIT: std::sync::LazyLock<regex::Regex> =
        std::sync::LazyLock::new(|| regex::Regex::new(r"\d").expect("the pattern is constant"));
    let is_digit = |c: &char| DIGIT.is_match(c.encode_utf8(&mut [0; 4]));
    if c.is_ascii() || !is_digit(&c) {
        return c;
    }
    let digits_before = ('\0'..c).rev().take_while(is_digit).count();
    char::from(b'0' + (digits_before % 10) as u8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_style_reads_what_its_origins_do() {
        for (text, expected) in [
            (" +101.9\n", [Some(101); 3]),
            ("-0101", [Some(-101); 3]),
            ("9007199254740993", [Some(9_007_199_254_740_993); 3]),
            (&"9".repeat(50), [Some(i64::MAX); 3]),
            ("1e3", [Some(1000), Some(1000), Some(1)]),
            (".5e3kg", [None, Some(500), None]),
            ("101 apples", [None, Some(101), Some(101)]),
            ("1_000", [Some(1000), Some(1), Some(1)]),
            ("0x65", [Some(101), Some(0), Some(0)]),
            ("１٠𝟙", [Some(101), None, None]),
            ("many", [None; 3]),
            ("nan", [None; 3]),
            ("", [None; 3]),
        ] {
            let read = NumberStyle::ALL.map(|style| Conversion::Int.read(text, style));
            assert_eq!(read, expected.map(|number| number.map(Value::Int)), "{text:?}");
        }
    }
}
