import { quote } from '../common/text.js';
import { utf8OrUndefined } from '../protocol/text.js';
import { DecodeError } from './decode-error.js';

// Some Node versions decode windows-1252 as Latin-1, which differs in exactly these 32 bytes.
const WINDOWS_1252_FROM_0X80 = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ';

/** The standard name of a charset, or undefined if Node does not know it. */
export function knownCharset(label: string): string | undefined {
  // The web standard reads ASCII as windows-1252, which would garble the UTF-8 that is often labelled so.
  if (/^(utf[-_]?8(-sig)?|(us-)?ascii)$/.test(label)) return 'utf-8';
  if (/^utf[-_]?16$/.test(label)) return 'utf-16';
  if (/^utf[-_]?32/.test(label)) return 'utf-32';
  // Python and Java spell some names their own way: latin_1, utf_16_le, ISO8859_1.
  const dashed = label
    .replaceAll('_', '-')
    .replace(/^latin-/, 'latin')
    .replace(/^utf-?16-?/, 'utf-16');
  return webCharset(dashed) ?? webCharset(label);
}

function webCharset(label: string): string | undefined {
  try {
    return new TextDecoder(label).encoding;
  } catch {
    return undefined;
  }
}

/** Reads text by its byte-order mark, else its declared charset, else as UTF-8. It never guesses a code page. */
export function decodeText(bytes: Buffer, label: string | undefined): string {
  const declared = label === undefined ? undefined : knownCharset(label);
  const charset =
    markedCharset(bytes) ??
    (!declared || /^utf-(8|16)$/.test(declared) ? wideCharset(bytes) : undefined) ??
    declared;
  if (charset === undefined && label !== undefined)
    throw new DecodeError(`The charset ${quote(label)} is unknown.`);
  if (charset === undefined || charset === 'utf-8') {
    const start = bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf ? 3 : 0;
    const text = utf8OrUndefined(bytes, start, bytes.length);
    if (text !== undefined) return text;
    const own = charset === undefined ? xmlCharset(bytes) : undefined;
    if (own) return decodeText(bytes, own);
    throw new DecodeError(
      'The body is not valid UTF-8. Have the producer name its charset, as in "text/plain; charset=windows-1252".',
    );
  }
  if (charset === 'utf-32') throw new DecodeError('The body is UTF-32, which is not supported. Send UTF-8.');
  if (charset === 'utf-16' && bytes.length > 0) {
    throw new DecodeError(
      'The body is UTF-16 with no byte-order mark. Name the charset utf-16le or utf-16be.',
    );
  }
  if (charset === 'windows-1252') {
    return bytes
      .toString('latin1')
      .replace(/[\x80-\x9f]/g, (char) => WINDOWS_1252_FROM_0X80[char.charCodeAt(0) - 0x80]!);
  }
  try {
    return new TextDecoder(charset, { fatal: true }).decode(bytes);
  } catch (cause) {
    throw new DecodeError(`The body is not valid ${charset}.`, { cause });
  }
}

/** UTF-16 in many scripts is also valid UTF-8, with a control character for every other byte. NULs at the end are padding. */
export function looksWide(text: string): boolean {
  let end = Math.min(text.length, 256);
  while (end > 0 && text[end - 1] === '\0') end--;
  let controls = 0;
  for (let index = 0; index < end; index++) if (text.charCodeAt(index) < 9) controls++;
  return controls > 1 && controls * 3 > end;
}

/** Asked last, because serializers often declare one charset and then write UTF-8. */
function xmlCharset(bytes: Buffer): string | undefined {
  return /^<\?xml[^>]*\sencoding\s*=\s*["']([\w.-]+)/
    .exec(bytes.toString('latin1', 0, 200))?.[1]
    ?.toLowerCase();
}

function markedCharset(bytes: Buffer): string | undefined {
  const first = bytes[0]!;
  if (first > 0 && first < 0xef) return undefined;
  const mark = bytes.toString('hex', 0, 4);
  if (mark === 'fffe0000' || mark === '0000feff') return 'utf-32';
  if (mark.startsWith('efbbbf')) return 'utf-8';
  return mark.startsWith('fffe') ? 'utf-16le' : mark.startsWith('feff') ? 'utf-16be' : undefined;
}

/** Text has no NUL, so one beside the first character is the other half of a wide character. */
function wideCharset(bytes: Buffer): string | undefined {
  if (bytes.length % 2 === 1 || (bytes[0] !== 0 && bytes[1] !== 0)) return undefined;
  if (bytes[1] === 0 && bytes[2] === 0 && (bytes[0] === 0) !== (bytes[3] === 0)) return 'utf-32';
  if (bytes[0] === bytes[1]) return undefined;
  return bytes[0] === 0 ? 'utf-16be' : 'utf-16le';
}
