import { randomUUID } from 'node:crypto';
import type { Log } from '../../common/log.js';
import { reasonOf } from '../../common/thrown.js';
import { ConfigError } from '../../protocol/errors.js';
import { describeServer, type Server } from '../server.js';
import { ownTransaction } from '../session-settings.js';
import type { DatabaseSettings } from '../settings.js';
import { answered, type SqlClient } from '../sql-client.js';
import { additionStatements, FORMAT, formatStatements } from './format.js';
import {
  ADDITION_EXPECTATIONS,
  describeGrants,
  formatExpectations,
  inspectTables,
  isDenial,
  type Findings,
  type MissingGrant,
} from './inspect.js';
import { locateTables } from './locate.js';
import { migrate } from './migrate.js';
import { tablesOf, type Tables } from './names.js';
import { claimTables, otherVirtualHost, type Owner } from './owner.js';

/** The virtual host that an app is on. */
export interface VirtualHost {
  name: string;
  /** Tests and development share their database with other runs, so such a broker lays no claim to the tables. */
  inMemory: boolean;
}

/** Where the tables are, and what they can do. */
export interface Layout {
  server: Server;
  tables: Tables;
  vhost: string;
  /** Undefined if the tables `owner` and `locks` cannot be used. */
  owner: Owner | undefined;
  /** Why this app may not write to the outbox, if it may not. */
  foreign: ConfigError | undefined;
  mayUpdateInbox: boolean;
}

export interface SchemaParts {
  sql: SqlClient;
  settings: DatabaseSettings;
  log: Log;
  virtualHost: () => Promise<VirtualHost>;
}

/** Sees to it that the tables exist, in a format that this version knows, and that they are this broker's. */
export class Schema {
  /** Undefined until `ready` has resolved. */
  layout: Layout | undefined;
  private refreshing: Promise<Layout> | undefined;
  private preparing: Promise<Layout> | undefined;

  constructor(private readonly parts: SchemaParts) {}

  /** Asks the database only until that has succeeded once. A `ConfigError` means that waiting will not help. */
  ready(): Promise<Layout> {
    this.preparing ??= answered(this.prepare()).catch((error: unknown) => {
      this.preparing = undefined;
      throw error;
    });
    return this.preparing;
  }

  /** Runs the library's own statements, whatever the settings of the app's sessions are. */
  async transaction<T>(work: (tx: object, tables: Tables) => Promise<T>): Promise<T> {
    const { server, tables } = await this.ready();
    return ownTransaction(this.parts.sql, server, (tx) => work(tx, tables));
  }

  /** Looks at the tables again. A test suite that empties every table also deletes the rows that describe them. */
  async refresh(): Promise<void> {
    this.refreshing ??= answered(this.prepare()).finally(() => (this.refreshing = undefined));
    await this.refreshing;
  }

  private async prepare(): Promise<Layout> {
    const { sql, settings, virtualHost } = this.parts;
    const server = await describeServer(sql);
    const schemas = await locateTables(sql, server, settings);
    const tables = tablesOf(sql.dialect, settings, schemas);
    const missingGrants = await this.prepareFormat(tables, schemas.outbox ?? schemas.inbox);
    const hasAdditions = await this.prepareAdditions(tables);

    const { name: vhost, inMemory } = await virtualHost();
    const claim = { identity: this.layout?.owner?.identity ?? randomUUID(), ...(!inMemory && { vhost }) };
    const owner = hasAdditions ? await claimTables(sql, server, tables, claim) : undefined;
    const served = inMemory ? vhost : (owner?.vhost ?? vhost);
    const foreign = served === vhost ? undefined : otherVirtualHost(tables, served, vhost);
    if (foreign && settings.relay !== false) throw foreign;

    const mayUpdateInbox = !missingGrants.some((one) => one.table === 'inbox' && one.privilege === 'UPDATE');
    this.layout = { server, tables, vhost, owner, foreign, mayUpdateInbox };
    this.preparing = Promise.resolve(this.layout);
    return this.layout;
  }

  /** Tables that are in order are left alone, so an app needs no right to change them. */
  private async prepareFormat(tables: Tables, schema: string | undefined): Promise<MissingGrant[]> {
    const { sql, settings, log } = this.parts;
    let findings = await this.inspectFormat(tables);
    if (findings.problem !== undefined && settings.migrate !== false) {
      await migrate(sql, formatStatements(sql.dialect, tables), schema).catch(async (error: unknown) => {
        // This rejects if the database is away, and then waiting helps.
        await sql.execute(undefined, 'SELECT 1');
        throw isDenial(error) ? this.notInOrder(`they cannot be created. ${reasonOf(error)}`) : error;
      });
      findings = await this.inspectFormat(tables);
    }
    const { problem, missingGrants } = findings;
    if (problem !== undefined) throw this.notInOrder(problem);
    if (missingGrants.length === 0) return [];
    const lack = describeGrants(missingGrants, tables);
    if (missingGrants.some((grant) => this.isIndispensable(grant))) throw this.notInOrder(lack);
    log.warnOnce(
      'database grants',
      `${lack} The statements of the outbox or the inbox that need it will fail.`,
    );
    return missingGrants;
  }

  private async inspectFormat(tables: Tables): Promise<Findings> {
    const { sql } = this.parts;
    const [format, ...others] = formatExpectations(sql.dialect);
    const first = await inspectTables(sql, tables, [format!]);
    if (first.problem !== undefined || first.missingGrants[0]?.privilege === 'SELECT') return first;
    const query = `SELECT version FROM ${tables.format} ORDER BY version DESC`;
    const [row] = await sql.transaction((tx) => sql.select(tx, query));
    if (!row) return { ...first, problem: `${tables.format} has no row.` };
    if (Number(row.version) !== FORMAT) throw unknownFormat(tables.format, Number(row.version));
    const { problem, missingGrants } = await inspectTables(sql, tables, others);
    return { problem, missingGrants: [...first.missingGrants, ...missingGrants] };
  }

  /** An app may do without the outbox or the inbox, but a relay that cannot lock and delete is of no use. */
  private isIndispensable({ table, privilege }: MissingGrant): boolean {
    const forRelay = table === 'format' || (table === 'outbox' && privilege === 'DELETE');
    return privilege === 'SELECT' || (forRelay && this.parts.settings.relay !== false);
  }

  /** Resolves with whether the tables that have joined format 1 can be used. */
  private async prepareAdditions(tables: Tables): Promise<boolean> {
    const { sql, settings, log } = this.parts;
    const statements = additionStatements(sql.dialect, tables);
    const inspect = (): Promise<Findings> => inspectTables(sql, tables, ADDITION_EXPECTATIONS);
    let findings = await inspect();
    if (findings.problem !== undefined && settings.migrate !== false) {
      await migrate(sql, statements).catch((error: unknown) => {
        if (!isDenial(error)) throw error;
      });
      findings = await inspect();
    }
    const { problem, missingGrants } = findings;
    if (problem === undefined && missingGrants.length === 0) return true;
    const script = statements.map((statement) => `${statement.replace(/\s*\n\s*/g, ' ')};`).join(' ');
    const lack = problem === undefined ? ` ${describeGrants(missingGrants, tables)}` : '';
    log.warnOnce(
      'database additions',
      `The outbox runs without ${tables.owner} and ${tables.locks}, so it cannot check its virtual host, and keys ` +
        `have coarser locks.${lack} "${this.sqlCommand}" prints the SQL that adds them, which is: ${script}`,
    );
    return false;
  }

  private get sqlCommand(): string {
    return `npx nestjs-amqp-broker sql ${this.parts.sql.dialect.name}`;
  }

  private notInOrder(problem: string): ConfigError {
    return new ConfigError(
      `The tables of the outbox and the inbox are not in order: ${problem} ` +
        `For the SQL that creates them, run: ${this.sqlCommand}`,
    );
  }
}

function unknownFormat(table: string, version: number): ConfigError {
  return new ConfigError(
    `${table} says that the tables have database format ${version}, and this version knows only ${FORMAT}. Upgrade nestjs-amqp-broker.`,
  );
}
