/** Spells out control and direction characters, so that foreign text cannot steer a terminal or forge a log line. */
export function printable(text: string): string {
  if (!/[^ -~]/.test(text)) return text;
  return text.replace(/[\p{Cc}\p{Cs}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu, (char) =>
    char === '\n' ? '\\n' : `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Foreign text as it appears in an error or a log line: quoted, printable and of bounded length. */
export function quote(text: string): string {
  return `"${printable(text.length > 260 ? `${text.slice(0, 260)}…` : text)}"`;
}

/** At most `length` characters, the last of which shows that there were more. */
export function cut(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length - 1).replace(/[\ud800-\udbff]$/, '')}…` : text;
}

/** A word with a digit in it is taken for an id, an amount or an address, and becomes a star. */
export function withoutNumbers(text: string): string {
  return text.replace(/(?<![\w-])[\w-]*\d[\w-]*/g, '*');
}
