import { figure } from './tables.js';

const WIDTH = 860;
const BAR_LEFT = [200, 530];
const BAR_WIDTH = 250;
const ROW = 20;
const FILLS = { ours: '#e0234e', bare: '#e1e4e8' };
const PANELS = [
  ['rate', 'messages a second (more is better)'],
  ['cpu', 'CPU µs a message (less is better)'],
];

const text = (x, y, content, attributes = '') => `<text x="${x}" y="${y}"${attributes}>${content}</text>`;

/** Bars of rate and CPU for each comparison at the smallest size measured, as an SVG document. */
export function chart(results) {
  const comparisons = results.filter(({ solo }) => !solo);
  const smallest = Math.min(...comparisons.map(({ size }) => size));
  const shapes = PANELS.map(([, caption], panel) => text(BAR_LEFT[panel], 24, caption, ' fill="#59636e"'));
  let y = 30;

  for (const { title, rows } of comparisons.filter(({ size }) => size === smallest)) {
    y += ROW;
    shapes.push(text(16, y, title, ' font-weight="bold" font-size="14"'));
    for (const row of rows) {
      y += ROW;
      const ours = row.contender === 'ours';
      const weight = ours ? ' font-weight="bold"' : '';
      shapes.push(text(BAR_LEFT[0] - 8, y, row.label, ` text-anchor="end"${weight}`));
      PANELS.forEach(([metric], panel) => {
        const left = BAR_LEFT[panel];
        const width = Math.round((BAR_WIDTH * row[metric]) / Math.max(...rows.map((each) => each[metric])));
        shapes.push(
          `<rect x="${left}" y="${y - 11}" width="${width}" height="14" fill="${FILLS[row.contender] ?? '#afb8c1'}"/>`,
          text(left + width + 6, y, figure(row[metric]), weight),
        );
      });
    }
    y += ROW / 2;
  }

  const height = y + ROW / 2;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#1f2328">`,
    '<title>Messages a second and client CPU per message, by client</title>',
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    ...shapes,
    '</svg>\n',
  ].join('\n');
}
