type Attributes = Record<string, string | number | undefined>;

/** The Okabe-Ito colours, which stay apart under colour blindness. */
export const PALETTE = ['#0072b2', '#d55e00', '#009e73', '#cc79a7', '#e69f00', '#56b4e9', '#555555'] as const;

/** Users' labels stay text. XML has no way to write most control characters, so they are replaced. */
export function escapeXml(text: string): string {
  return text
    .replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`)
    .replace(/[\p{Cc}\p{Cs}\uFFFE\uFFFF]/gu, ' ');
}

/** `children` is markup; pass words through `text` or `escapeXml`. */
export function element(name: string, attributes: Attributes, ...children: string[]): string {
  const written = Object.entries(attributes).map(([key, value]) => {
    if (value === undefined) return '';
    return ` ${key}="${typeof value === 'number' ? Number(value.toFixed(2)) : escapeXml(value)}"`;
  });
  const open = `<${name}${written.join('')}`;
  return children.length > 0 ? `${open}>${children.join('')}</${name}>` : `${open}/>`;
}

export function text(x: number, y: number, words: string, attributes: Attributes = {}): string {
  return element('text', { x, y, ...attributes }, escapeXml(words));
}

/** A generous guess at the width of 12-pixel text, since there is no font to measure. */
export function textWidth(words: string): number {
  return words.length * 7;
}

/** A whole picture under a heading, on white so that it also reads on a dark page. */
export function svgDocument(width: number, height: number, title: string, body: readonly string[]): string {
  const parts = [
    element('title', {}, escapeXml(title)),
    element('rect', { width, height, fill: '#fff' }),
    text(16, 26, title, { 'font-size': 16, 'font-weight': 600 }),
    ...body,
  ];
  const frame = {
    xmlns: 'http://www.w3.org/2000/svg',
    viewBox: `0 0 ${width} ${height}`,
    width,
    height,
    role: 'img',
    fill: '#222',
    'font-family': 'Helvetica, Arial, sans-serif',
    'font-size': 12,
  };
  return `${element('svg', frame, `\n${parts.join('\n')}\n`)}\n`;
}
