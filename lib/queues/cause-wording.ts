import { STATUS_CODES } from 'node:http';

/** Stands for what differs between the messages of one cause. */
export const ANY = '*';

const REASON_PHRASES = Object.values(STATUS_CODES).join('|');
const CUSTOMERS_CODE = '(?:zip|postal|area|country|promo|coupon|discount|voucher|product|invite)[ _-]?';
const CODE_LABEL = String.raw`(?:status|error)[ _]?code|status|code|errno|error|sqlstate|http(?:/[\d.]+)?`;
const CODE = String.raw`(?:[a-z]{0,4}-?\d[a-z\d]{0,4}|[a-z]+(?:_[a-z]+)+)(?![\w@-]|\.\w)`;

/** What tells one kind of fault from another, though it has digits, capitals or quotes. */
const TELLING = [
  String.raw`(?<!${CUSTOMERS_CODE})\b(?:${CODE_LABEL})["']?[ :=#(]+["']?${CODE}["']?`,
  String.raw`\b(?:answered|responded|returned|failed|got)(?: with)?[ :(]+[45]\d\d\b`,
  // In "Order 404 not found", the number is an id.
  String.raw`(?<=^|: |\()[45]\d\d(?=[:)]|$| -| (?:${REASON_PHRASES}))`,
  String.raw`\b(?:reading|setting|property|column|constraint|relation|table|status|code) ["'][\w.]+["']`,
  // Drivers put their codes first, as in "E11000 duplicate key" and "ORA-00001: unique constraint".
  String.raw`^(?:[a-z]\d{3,5}\b|[a-z]{3}-\d{5}:)`,
].join('|');

const URL = String.raw`\b[a-z][a-z\d+.-]{0,20}://[^\s"')]+`;
const MAIL_ADDRESS = String.raw`[\p{L}\w.+-]{1,64}@[\p{L}\d.-]*[\p{L}\d]`;
const QUOTATION = String.raw`(?<![\p{L}\d])(?:"[^"]*"|'[^']*'(?!\p{L}))(?!:)`;
const PART = new RegExp(String.raw`(${TELLING})|${URL}|${MAIL_ADDRESS}|${QUOTATION}|[\p{L}\w-]+`, 'giu');

/** A capital inside a sentence begins a name, unless the words are those of an HTTP status. */
const NAME = new RegExp(
  String.raw`(${REASON_PHRASES})\b|(?<=[\p{L}*,] )\p{Lu}(?:'\p{Lu})?\p{Ll}+(?:-\p{L}+)*(?![\p{L}\d])`,
  'gu',
);

/** An error's text without the addresses, names and ids that differ from message to message. Its codes stay. */
export function wordingOf(text: string): string {
  return text
    .replace(PART, (part, telling?: string) => telling ?? (/[\d@"'/]/.test(part) ? ANY : part))
    .replace(NAME, (_, phrase?: string) => phrase ?? ANY)
    .replace(/\*(?:[ .:,]\*)+/g, ANY);
}
