import { unescape } from 'node:querystring';

export const HTML_ENTITIES: Record<string, string> = {
  '&': '&amp;',
  '<': '&lt;',
  '>': '&gt;',
  '"': '&quot;',
  "'": '&#39;',
};

export type Span = [from: number, to: number];

const BYTE = '%(?:25)*';
/** One character as a URL, a string literal or HTML escapes it, or one that may not be plain. */
const SPECIAL = new RegExp(
  [
    String.raw`${BYTE}[0-7][\da-f]|${BYTE}[c-f][\da-f](?:${BYTE}[89ab][\da-f]){1,3}`,
    String.raw`\\+(?:u[\da-f]{4}|x[\da-f]{2}|[nrt])`,
    String.raw`&(?:#x[\da-f]{1,5}|#\d{1,6}|amp|lt|gt|quot|apos);`,
    String.raw`\\+|[^\w.,:/()]`,
  ].join('|'),
  'gis',
);
/** Whoever quotes a value may add, double or drop these. */
const FILLING = /[\s\p{M}\\"'+-]/gu;

/** A text without its escapes, accents, quotes, spaces and dashes, in which two spellings of a value are alike. */
export function plainText(original: string): string {
  return original.replace(SPECIAL, plainFormOf);
}

/** For each character of `plainText(original)`, the part of the original that it stands for. */
export function originsOf(original: string): Span[] {
  const origins: Span[] = [];
  for (const { 0: written, index } of original.matchAll(new RegExp(`${SPECIAL.source}|.`, SPECIAL.flags))) {
    for (let left = plainFormOf(written).length; left > 0; left--)
      origins.push([index, index + written.length]);
  }
  return origins;
}

function plainFormOf(written: string): string {
  if (written === ' ') return '';
  return decoded(written).normalize('NFD').replace(FILLING, '');
}

function decoded(written: string): string {
  if (written.length === 1) return written;
  if (written.startsWith('%')) return unescape(written.replace(/%(?:25)+(?=[\da-f]{2})/gi, '%'));
  const [, hexadecimal, decimal] = /[\\#][ux]([\da-f]+)|#(\d+)/i.exec(written) ?? [];
  if (hexadecimal) return String.fromCodePoint(parseInt(hexadecimal, 16));
  if (decimal) return String.fromCodePoint(Number(decimal));
  // All that is left besides these entities is filling.
  return Object.keys(HTML_ENTITIES).find((character) => HTML_ENTITIES[character] === written) ?? '';
}
