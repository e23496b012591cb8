import type { SqlClient } from './sql-client.js';

/** What the server, and the sessions of the client on it, are like. */
export interface Server {
  kind: 'postgres' | 'mysql' | 'mariadb';
  /** The database that the pool's sessions start in. */
  database: string | undefined;
  /** False for a client that prepares every statement on MySQL, which cannot prepare `SAVEPOINT` or `BEGIN`. */
  takesSavepoints: boolean;
  /** Without autocommit, any statement that follows a rollback begins a new transaction. */
  autocommit: boolean;
  /** Whether MariaDB has `innodb_snapshot_isolation`, under which a lock on a row that is newer than the snapshot fails. */
  hasSnapshotIsolation: boolean;
  /** The longest statement that the server takes, in bytes. */
  longestStatement: number;
}

/** Rejects while the database is away. */
export function describeServer(sql: SqlClient): Promise<Server> {
  return sql.dialect.name === 'postgres'
    ? describePostgres(sql)
    : sql.transaction((tx) => describeMysql(sql, tx));
}

async function describePostgres(sql: SqlClient): Promise<Server> {
  const [row] = await sql.select(undefined, 'SELECT current_database()::text AS name');
  return {
    kind: 'postgres',
    database: row!.name as string,
    takesSavepoints: true,
    autocommit: true,
    hasSnapshotIsolation: false,
    longestStatement: Infinity,
  };
}

async function describeMysql(sql: SqlClient, tx: object): Promise<Server> {
  const columns =
    'VERSION() AS version, DATABASE() AS name, @@autocommit AS auto, @@max_allowed_packet AS packet';
  const [row] = await sql.select(tx, `SELECT ${columns}`);
  const { version, name, auto, packet } = row!;
  const takesSavepoints = await sql.succeeds(tx, 'SAVEPOINT amqp_probe');
  const snapshotSettings = await sql.select(tx, "SHOW VARIABLES LIKE 'innodb_snapshot_isolation'");
  return {
    kind: /mariadb/i.test(String(version)) ? 'mariadb' : 'mysql',
    database: (name as string | null) ?? undefined,
    takesSavepoints,
    autocommit: Number(auto) === 1,
    hasSnapshotIsolation: snapshotSettings.length > 0,
    longestStatement: Number(packet),
  };
}

/** MySQL refuses this statement exactly while a transaction is open, and every client can send it. */
export async function isInMysqlTransaction(sql: SqlClient, tx: object): Promise<boolean> {
  return !(await sql.succeeds(tx, 'SET TRANSACTION READ WRITE'));
}

/** Makes a statement lock the newest version of a row, whatever snapshot its transaction has. */
export function pastSnapshot({ hasSnapshotIsolation }: Server, statement: string): string {
  return hasSnapshotIsolation ? `SET STATEMENT innodb_snapshot_isolation = OFF FOR ${statement}` : statement;
}
