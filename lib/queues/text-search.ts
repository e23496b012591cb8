import { printable } from '../common/text.js';
import type { Message } from '../pipeline/message.js';
import { bodyText } from './message-text.js';

/** JSON with the letters that its sender has escaped, as Python and PHP do, written out. It means the same. */
export function withPlainLetters(json: string): string {
  return json.replace(/\\(?:u([\da-f]{4})|(.))/gi, (escape, code?: string, char?: string) => {
    if (code === undefined) return char === '/' ? char : escape;
    const letter = String.fromCharCode(parseInt(code, 16));
    return letter < ' ' || letter === '"' || letter === '\\' ? escape : letter;
  });
}

/** A body as people should read it. */
export function readableBody(message: Message): string {
  const text = bodyText(message);
  const isJson =
    typeof message.body === 'object' && !ArrayBuffer.isView(message.body) && /^\s*[[{]/.test(text);
  return isJson ? withPlainLetters(text) : text;
}

/** Returns whether a text contains `needle`, however either has escaped its letters or spaced its JSON. */
export function finderOf(needle: string, ignoresCase: boolean): (text: string) => boolean {
  const fold = (text: string): string => (ignoresCase ? text.toLowerCase() : text);
  const [exact, loose] = [fold(needle), fold(comparable(needle))];
  return (text) => fold(text).includes(exact) || fold(comparable(text)).includes(loose);
}

function comparable(text: string): string {
  const plain = withPlainLetters(text)
    .replace(/\\(["\\])|\\[nrt]/g, (_, char?: string) => char ?? ' ')
    .replace(/\s+/g, ' ')
    .replace(/ ?([{}[\],:]) ?/g, '$1')
    .normalize();
  // People copy what they search for from where control characters are spelled out.
  return printable(plain);
}
