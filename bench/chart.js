// Draws the races against other programs as bars, each race to its own scale.
const [WIDTH, LABEL, BAR, ROW] = [720, 170, 470, 22];

export function drawChart(races) {
  const parts = [];
  let y = 6;
  const text = (x, content, extra = '') => parts.push(`<text x="${x}" y="${y + 15}"${extra}>${content}</text>`);
  for (const [title, results] of races) {
    if (!/^(Load|Pull|Commit|Extract) /.test(title)) continue;
    const longest = Math.max(...Object.values(results).map(({ seconds }) => seconds));
    text(10, title, ' font-weight="bold"');
    for (const [name, { seconds }] of Object.entries(results)) {
      y += ROW;
      const width = Math.round((BAR * seconds) / longest);
      text(LABEL - 8, name, ' text-anchor="end"');
      parts.push(
        `<rect x="${LABEL}" y="${y + 3}" width="${width}" height="${ROW - 6}" fill="${name.startsWith('overmount') ? '#1f6feb' : '#9aa4af'}"/>`,
      );
      text(LABEL + width + 6, `${seconds.toFixed(2)} s`);
    }
    y += ROW + 10;
  }
  const size = `width="${WIDTH}" height="${y}"`;
  const head = `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="13">`;
  return [
    head,
    '<title>Median seconds; shorter is faster</title>',
    `<rect ${size} fill="white"/>`,
    ...parts,
    '</svg>',
    '',
  ].join('\n');
}
