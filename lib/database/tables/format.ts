import type { Dialect } from '../dialect.js';
import type { Tables } from './names.js';

export const FORMAT = 1;

/** The statements that create the tables of format 1. They can run again, and the last marks the work as complete. */
export function formatStatements(dialect: Dialect, { outbox, inbox, format, keys }: Tables): string[] {
  const index = (table: string, suffix: string): string => indexName(dialect, table, suffix);
  const mark = `INSERT INTO ${format} (version) SELECT ${FORMAT} FROM (SELECT 1) AS one WHERE NOT EXISTS (SELECT 1 FROM ${format})`;

  if (dialect.name === 'postgres') {
    return [
      table(outbox, [
        'id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY',
        'created_at bigint NOT NULL',
        'retry_at bigint NOT NULL DEFAULT 0',
        'attempts integer NOT NULL DEFAULT 0',
        'key_hash bigint',
        'size integer NOT NULL',
        'head bytea NOT NULL',
        'body bytea NOT NULL',
        'error bytea',
      ]),
      `CREATE INDEX IF NOT EXISTS ${index(outbox, 'due')} ON ${outbox} (retry_at, id)`,
      `CREATE INDEX IF NOT EXISTS ${index(outbox, 'held')} ON ${outbox} (key_hash) WHERE retry_at > 0`,
      table(inbox, ['id bytea PRIMARY KEY', 'claim bigint NOT NULL', 'expires_at bigint NOT NULL']),
      `CREATE INDEX IF NOT EXISTS ${index(inbox, 'expiry')} ON ${inbox} (expires_at)`,
      table(format, ['version integer PRIMARY KEY']),
      mark,
    ];
  }
  const tables = [
    table(outbox, [
      'id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY',
      'created_at bigint NOT NULL',
      'retry_at bigint NOT NULL DEFAULT 0',
      'attempts integer NOT NULL DEFAULT 0',
      'key_hash bigint',
      'size integer NOT NULL',
      'head mediumblob NOT NULL',
      'body longblob NOT NULL',
      'error blob',
      'INDEX due (retry_at, id)',
      'INDEX held (key_hash, retry_at)',
    ]),
    table(keys, ['slot integer PRIMARY KEY', 'stamp bigint NOT NULL']),
    table(inbox, [
      'id binary(32) PRIMARY KEY',
      'claim bigint NOT NULL',
      'expires_at bigint NOT NULL',
      'INDEX expiry (expires_at)',
    ]),
    table(format, ['version integer PRIMARY KEY']),
  ];
  return [...tables.map((statement) => `${statement} ENGINE = InnoDB`), mark];
}

/** The statements that create the tables which have joined format 1 since. An app also runs without them. */
export function additionStatements(dialect: Dialect, { owner, locks }: Tables): string[] {
  const name = 'name varchar(20) PRIMARY KEY';
  const [slot, expiry] = ['slot bigint PRIMARY KEY', 'expires_at bigint NOT NULL'];
  if (dialect.name === 'postgres') {
    return [table(locks, [slot, expiry]), table(owner, [name, 'value bytea NOT NULL'])];
  }
  const tables = [
    table(locks, [slot, 'stamp bigint NOT NULL', expiry, 'INDEX expiry (expires_at)']),
    table(owner, [name, 'value varbinary(255) NOT NULL']),
  ];
  return tables.map((statement) => `${statement} ENGINE = InnoDB`);
}

function indexName(dialect: Dialect, table: string, suffix: string): string {
  return dialect.quote(`${/(\w+)\W$/.exec(table)![1]}_${suffix}`);
}

function table(name: string, lines: readonly string[]): string {
  return `CREATE TABLE IF NOT EXISTS ${name} (\n  ${lines.join(',\n  ')}\n)`;
}
