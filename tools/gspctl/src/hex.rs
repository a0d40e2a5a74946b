// SPDX-License-Identifier: GPL-2.0

//! Parses hex in the formats that people type or paste, and prints hex dumps that can be parsed
//! again.

use nvgsp_host::input::{self, NotText};

/// Formats `bytes` as lines of an offset and 16 bytes, like `xxd -g1`.
pub fn dump(bytes: &[u8]) -> String {
    let line = |(index, row): (usize, &[u8])| {
        let digits: Vec<String> = row.iter().map(|byte| format!("{byte:02x}")).collect();
        let shown = |&byte: &u8| {
            if byte.is_ascii_graphic() {
                char::from(byte)
            } else {
                '.'
            }
        };
        let text: String = row.iter().map(shown).collect();
        format!("{:08x}: {:47}  {text}\n", index * 16, digits.join(" "))
    };
    bytes.chunks(16).enumerate().map(line).collect()
}

/// Parses hex text into bytes, in the order in which they are written.
pub fn parse(text: &str) -> Result<Vec<u8>, String> {
    let text = text
        .replace("\r\n", "\n")
        .replace(['\u{feff}', '\u{200b}'], "");
    let mut bytes = Vec::new();
    for (index, line) in text.split(['\n', '\r']).enumerate() {
        parse_line(line, &mut bytes).map_err(|why| format!("line {}: {why}", index + 1))?;
    }
    Ok(bytes)
}

/// Decodes the contents of a text file, and parses them like [`parse`].
pub fn parse_file(file: &[u8]) -> Result<Vec<u8>, String> {
    match input::text(file) {
        Ok(text) => parse(&text),
        // Accept a file that is not UTF-8 if its non-ASCII characters are all in comments.
        Err(why @ NotText::CodePage { .. }) => {
            parse(&String::from_utf8_lossy(file)).map_err(|error| {
                match error.contains('\u{fffd}') {
                    true => why.to_string(),
                    false => error,
                }
            })
        }
        Err(why) => Err(format!("{why}: give a binary file with --file")),
    }
}

fn parse_line(line: &str, bytes: &mut Vec<u8>) -> Result<(), String> {
    let line = without_margins(line.trim(), bytes.len())?;
    let line = line
        .split('#')
        .next()
        .unwrap_or_default()
        .replace("\\x", " 0x");
    let separator = |c: char| c.is_whitespace() || ",;:[]{}\"'".contains(c);
    for word in line.split(separator).filter(|word| !word.is_empty()) {
        // A dash may separate bytes, as in 01-02. A leading dash, as in -01, is an error.
        for group in word.split('-') {
            parse_group(group, bytes).map_err(|why| {
                let start: String = word.chars().take(24).collect();
                format!("{start:?} {why}")
            })?;
        }
    }
    Ok(())
}

/// Strips the offset and the text column from a line of a hex dump.
fn without_margins(line: &str, position: usize) -> Result<&str, String> {
    let dumped = line
        .split_once(": ")
        .filter(|(offset, _)| offset.len() >= 4);
    let Some((Ok(offset), rest)) =
        dumped.map(|(offset, rest)| (usize::from_str_radix(offset, 16), rest))
    else {
        return Ok(line);
    };
    if offset != position {
        return Err(format!(
            "the offset is {offset:#x}, but {position:#x} bytes came before it"
        ));
    }
    Ok(rest.trim_start().split("  ").next().unwrap_or_default())
}

fn parse_group(group: &str, bytes: &mut Vec<u8>) -> Result<(), &'static str> {
    let prefixed = group.strip_prefix("0x").or(group.strip_prefix("0X"));
    let digits: Option<Vec<u8>> = prefixed
        .unwrap_or(group)
        .chars()
        .map(|c| c.to_digit(16).map(|d| d as u8))
        .collect();
    match digits.as_deref() {
        None | Some([]) => return Err("is not hex"),
        Some(&[digit]) if prefixed.is_some() => bytes.push(digit),
        Some(digits) if digits.len() % 2 == 1 => {
            return Err("has an odd number of digits: write two for each byte")
        }
        Some(digits) => bytes.extend(digits.chunks(2).map(|pair| (pair[0] << 4) | pair[1])),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_same_bytes() {
        for text in [
            "01abff00",
            "0X01ABFF00",
            "\u{feff}01 AB\r\nff\t00\r\n",
            "01ab # first half\rff00",
            "{ 0x1, 0xab, 0xFF, 0x0, };",
            r#""\x01\xab\xff\x00""#,
            "01:ab:ff:00",
            "01: ab: ff: 00",
            "01-AB-FF-00",
            "01\u{a0}ab\u{200b}ff 00",
            "00000000: 01ab ff00                                ....",
        ] {
            assert_eq!(parse(text).unwrap(), [1, 0xab, 0xff, 0], "{text:?}");
        }
        assert_eq!(parse(" \n").unwrap(), [0u8; 0]);
    }

    #[test]
    fn doubtful_text_names_its_line_and_word() {
        for (text, why) in [
            ("00\r\n0g", "line 2: \"0g\" is not hex"),
            ("0x", "line 1: \"0x\" is not hex"),
            ("-01", "line 1: \"-01\" is not hex"),
            ("é1", "line 1: \"é1\" is not hex"),
            ("01 0", "line 1: \"0\" has an odd number"),
            ("0x100", "line 1: \"0x100\" has an odd number"),
            (
                "0000: 01\n0010: 02",
                "line 2: the offset is 0x10, but 0x1 bytes",
            ),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.starts_with(why), "{error}");
        }
    }

    #[test]
    fn a_code_page_matters_only_outside_comments() {
        assert_eq!(parse_file(b"01 # caf\xe9\n02").unwrap(), [1, 2]);
        assert!(parse_file(b"01\xa002").unwrap_err().contains("code page"));
        assert!(parse_file(b"# caf\xe9\n0g")
            .unwrap_err()
            .starts_with("line 2"));
    }

    #[test]
    fn a_dump_reads_back_at_every_length() {
        let bytes: Vec<u8> = (0..=255).chain(*b"abcdef0123456789").collect();
        for len in 0..=bytes.len() {
            assert_eq!(parse(&dump(&bytes[..len])).unwrap(), bytes[..len]);
        }
    }
}
