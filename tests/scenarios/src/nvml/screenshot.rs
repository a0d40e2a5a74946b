// SPDX-License-Identifier: GPL-2.0

//! Converts a terminal's screen, as `tmux capture-pane -e` prints it, to an SVG picture.

const CELL: (usize, usize) = (8, 16);
const MARGIN: usize = 8;
const BACKGROUND: &str = "#1c1c1c";
const FOREGROUND: &str = "#d8d8d8";
const PALETTE: [&str; 8] = [
    BACKGROUND, "#e0605c", "#6cc46c", "#d8c050", "#6c9ce8", "#c878d0", "#50c0c8", FOREGROUND,
];

#[derive(Clone, Copy, Default)]
struct Pen {
    color: Option<&'static str>,
    paper: Option<&'static str>,
    reversed: bool,
}

impl Pen {
    fn apply(&mut self, codes: &str) {
        for code in codes.split(';') {
            match code.parse().unwrap_or(0) {
                0 => *self = Self::default(),
                code @ (7 | 27) => self.reversed = code == 7,
                code @ 30..=39 => self.color = PALETTE.get(code - 30).copied(),
                code @ 40..=49 => self.paper = PALETTE.get(code - 40).copied(),
                _ => {}
            }
        }
    }

    /// Returns the SVG for a run of text. The text is stretched to the width of its cells, so that
    /// the columns line up in any font.
    fn draw(self, text: &str, column: usize, row: usize) -> String {
        let mut inks = [
            self.color.unwrap_or(FOREGROUND),
            self.paper.unwrap_or(BACKGROUND),
        ];
        inks.rotate_left(self.reversed.into());
        let [color, paper] = inks;
        let x = |cells: usize| MARGIN + (column + cells) * CELL.0;
        let width = |text: &str| text.chars().count() * CELL.0;
        let (y, height) = (MARGIN + row * CELL.1, CELL.1);

        let mut svg = String::new();
        if paper != BACKGROUND && !text.is_empty() {
            let (x, width) = (x(0), width(text));
            svg += &format!(
                r#"<rect x="{x}" y="{y}" width="{width}" height="{height}" fill="{paper}"/>"#
            );
        }
        if !text.trim().is_empty() {
            let (x, y) = (x(text.len() - text.trim_start().len()), y + height * 3 / 4);
            let width = width(text.trim());
            let text = text.trim().replace('&', "&amp;").replace('<', "&lt;");
            svg += &format!(
                r#"<text x="{x}" y="{y}" textLength="{width}" fill="{color}">{text}</text>"#
            );
        }
        svg
    }
}

pub fn svg(screen: &str, (columns, rows): (usize, usize)) -> String {
    let (width, height) = (columns * CELL.0 + 2 * MARGIN, rows * CELL.1 + 2 * MARGIN);
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}"
 font-family="monospace" font-size="13.3" xml:space="preserve">
<!-- SPDX-License-Identifier: GPL-2.0 -->
<rect width="100%" height="100%" fill="{BACKGROUND}"/>
"#
    );
    let mut pen = Pen::default();
    for (row, line) in screen.lines().enumerate() {
        let mut column = 0;
        for (index, mut text) in line.split("\x1b[").enumerate() {
            if let Some((codes, rest)) = text.split_once('m').filter(|_| index > 0) {
                pen.apply(codes);
                text = rest;
            }
            svg += &pen.draw(text, column, row);
            column += text.chars().count();
        }
        svg.push('\n');
    }
    svg + "</svg>\n"
}
