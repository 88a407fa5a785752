const ROW = 22;
const LEFT = 380;
const SCALE = 90;

/** A bar for each ratio, with a tick at its target. */
export function plot(ratios) {
  const width = LEFT + SCALE * Math.max(...ratios.map(({ ratio, target }) => Math.max(ratio, target))) + 60;
  const rows = ratios.map(({ what, ratio, target }, i) => {
    const y = 10 + i * ROW;
    const tick = LEFT + SCALE * target;
    return `<text x="${LEFT - 8}" y="${y + 13}" text-anchor="end">${what}</text>
<rect x="${LEFT}" y="${y + 2}" width="${(SCALE * ratio).toFixed(1)}" height="15" fill="${ratio >= target ? '#56b4e9' : '#e69f00'}"/>
<path d="M${tick.toFixed(1)} ${y}v19" stroke="#000" stroke-width="2"/><text x="${(LEFT + SCALE * Math.max(ratio, target) + 6).toFixed(1)}" y="${y + 13}">${ratio.toFixed(2)}×</text>\n`;
  });
  const height = 20 + ratios.length * ROW;
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${Math.ceil(width)}" height="${height}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="#fff"/>\n${rows.join('')}</svg>\n`;
}
