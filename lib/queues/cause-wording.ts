import { STATUS_CODES } from 'node:http';

/** Stands for what differs between the messages of one cause. */
export const ANY = '*';

const REASON_PHRASES = Object.values(STATUS_CODES).join('|');
const CUSTOMERS_CODE = '(?:zip|postal|area|country|promo|coupon|discount|voucher|product|invite)[ _-]?';
const CODE_LABEL = String.raw`(?:status|error)[ _]?code|status|code|errno|error|sqlstate|http(?:/[\d.]+)?`;
const CODE = String.raw`(?:[a-z]{0,4}-?\d[a-z\d]{0,4}|[a-z]+(?:_[a-z]+)+)(?![\w@-]|\.\w)`;
const STATUS = String.raw`[45]\d\d\b(?![.,]\d| (?:ms|bytes|eur|usd|gbp)\b)`;
const ANSWER = 'answered|responded|response|returned|received|failed|got|status(?: code)? (?:is|was|of)';
const URL = String.raw`\b[a-z][a-z\d+.-]{0,20}://[^\s"')]+`;

/** What tells one kind of fault from another, though it has digits, capitals or quotes. */
const TELLING = [
  String.raw`(?<!${CUSTOMERS_CODE})\b(?:${CODE_LABEL})["']?[ :=#(]+["']?${CODE}["']?`,
  String.raw`\berror[ _]?code["']?[ :=#(]+\d{6,8}\b`,
  String.raw`\b(?:${ANSWER})(?: with)?(?: a)?[ :(]+${STATUS}`,
  // In "Order 404 not found", the number is an id.
  String.raw`(?<=^|: |\()[45]\d\d(?=[:)]|$| -| (?:${REASON_PHRASES}))`,
  String.raw`${STATUS}(?:(?= (?:error|response)\b)|(?<=(?:[-=]>|://\S+) \d+)|(?<=(?:^| )\[\d+)(?=\]))`,
  String.raw`\b(?:reading|setting|property|column|constraint|relation|table|for key|status|code) ["'][\w.]+["']`,
  `"(?:${REASON_PHRASES})"`,
  // Drivers put their codes first, as in "E11000 duplicate key" and "ORA-00001: unique constraint".
  String.raw`^(?:[a-z]\d{3,5}\b|[a-z]{3}-\d{5}:)|\bora-\d{5}:|(?<=: )e11\d{3}\b|\bprisma p\d{4}\b`,
].join('|');

/** A field in which a server's JSON says what is wrong. Its text is a wording too, and no mere value. */
const EXPLANATION = String.raw`("(?:message|error|reason|type|title|detail)": ?")((?:[^"\\]|\\.)*)"`;

const FIELD_NAME = String.raw`(?<=[{,]\s{0,20})["'][a-z_-]+["']:`;

const VARYING = [
  URL,
  String.raw`[\p{L}\w.+-]{1,64}@[\p{L}\d.-]*[\p{L}\d]`,
  // A host is told from code such as "order.total" by what precedes it, or by how it ends.
  String.raw`(?<=(?:enotfound|eai_again) )[\w.-]+`,
  String.raw`(?:[\w-]{1,63}\.){1,8}(?:(?:com|net|org|io|internal|local)(?![\w-]|\.\w)|[a-z]+(?=:\d))`,
  // An IPv6 address, and a path.
  String.raw`(?<![\w:])[\da-f:]{0,30}::[\da-f:]+\b`,
  String.raw`(?<![\p{L}\w])(?:/[^\s/"'),:]+){2,}`,
  // PostgreSQL quotes a value as in "Key (login)=(ada)".
  String.raw`(?<=\)=\()[^)]+`,
  String.raw`(?<![\p{L}\d])(?!${FIELD_NAME})(?:"[^"]*"|'[^']*'(?!\p{L}))`,
].join('|');

const PART = new RegExp(String.raw`(${TELLING})|${EXPLANATION}|${VARYING}|([\p{L}\w-]+)`, 'giu');

/** A capital inside a sentence begins a name, unless the words are those of a status. */
const NAME = new RegExp(
  String.raw`(${REASON_PHRASES}|[Ss]tat(?:us|e) \p{L}+)\b|(?<=[\p{L}*,] )(?:Ma?c|\p{Lu}')?\p{Lu}\p{Ll}+(?:-\p{L}+)*(?![\p{L}\d])`,
  'gu',
);

/** An error's text without the addresses, names and ids that differ from message to message. Its codes stay. */
export function wordingOf(text: string): string {
  return withoutValues(text)
    .replace(NAME, (_, phrase?: string) => phrase ?? ANY)
    .replace(/\*(?:[ .:,]\*)+/g, ANY);
}

function withoutValues(text: string): string {
  return text.replace(PART, (_, telling?: string, field?: string, explanation?: string, word?: string) => {
    if (field !== undefined) return `${field}${withoutValues(explanation!)}"`;
    return telling ?? (word === undefined || isId(word) ? ANY : word);
  });
}

function isId(word: string): boolean {
  if (/\d/.test(word)) return !/^[A-Z]+(?:_[A-Z]{2,}\d?)+$/.test(word);
  if (word.length < 12 || !/[a-z]/.test(word)) return false;
  // One in twelve random ids of 14 characters has no digit. It has more capitals than a name in code.
  const capitals = word.replace(/[^A-Z]/g, '').length;
  return capitals >= (/^[a-z]{2,5}_[^_]+$/.test(word) ? 1 : word.length / 3);
}
