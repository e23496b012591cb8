export const number = (value: number | null): string => (value === null ? '?' : value.toLocaleString('en'));

export const plural = (count: number, noun: string): string =>
  `${number(count)} ${noun}${count === 1 ? '' : 's'}`;

export const rate = (value: number): string =>
  value.toLocaleString('en', { maximumFractionDigits: value < 10 ? 1 : 0 });

export const clock = (time: string | number): string => new Date(time).toLocaleTimeString();

export const dateAndTime = (time: string): string =>
  new Date(time).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'long' });

const UNITS = [
  ['d', 86_400],
  ['h', 3600],
  ['min', 60],
] as const;

export function duration(milliseconds: number): string {
  const seconds = milliseconds / 1000;
  const [unit, length] = UNITS.find(([, least]) => seconds >= least) ?? ['s', 1];
  return `${Math.floor(seconds / length)} ${unit}`;
}

export function callTime(milliseconds: number): string {
  if (milliseconds >= 1000) return `${rate(milliseconds / 1000)} s`;
  return milliseconds < 0.1 ? 'under 0.1 ms' : `${rate(milliseconds)} ms`;
}

export function ago(time: string): string {
  return `${duration(Math.max(0, Date.now() - Date.parse(time)))} ago`;
}

export function size(bytes: number): string {
  if (bytes < 1024) return plural(bytes, 'byte');
  return bytes < 2 ** 20 ? `${(bytes / 1024).toFixed(1)} KiB` : `${(bytes / 2 ** 20).toFixed(1)} MiB`;
}

/** Averages the last few values, so that the figure does not jump with each sample. */
export function recent(values: readonly number[]): number {
  const last = values.slice(-3);
  return last.reduce((sum, value) => sum + value, 0) / Math.max(1, last.length);
}
