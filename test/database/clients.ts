import {
  drizzleDatabase,
  kyselyDatabase,
  mysql2Database,
  pgDatabase,
  prismaDatabase,
  typeormDatabase,
} from 'nestjs-amqp-broker/database';
import { dialectOf } from '../support/database-server.js';

/** A real client, used the way its own manual says. */
export interface Client {
  /** What the adapter is given. */
  root: any;
  database(settings?: object): any;
  transaction(work: (tx: any) => Promise<unknown>): Promise<unknown>;
  /** `on` is a transaction, or `root`. */
  run(on: any, sql: string): Promise<unknown>;
  close(): Promise<unknown>;
}

export const POOL_SIZE = 10;

async function driverPool(url: string): Promise<any> {
  if (dialectOf(url) === 'mysql')
    return (await import('mysql2/promise')).createPool({ uri: url, connectionLimit: POOL_SIZE });
  const { default: pg } = await import('pg');
  return new pg.Pool({ connectionString: url, max: POOL_SIZE });
}

/** pg resolves before its sockets have closed, and dropping the database then breaks them. */
function endPool(pool): Promise<unknown> {
  return pool.on('error', () => {}).end();
}

/** pg or mysql2. */
export async function driver(url: string): Promise<Client> {
  const root = await driverPool(url);
  const postgres = dialectOf(url) === 'postgres';
  return {
    root,
    database: (settings) => (postgres ? pgDatabase : mysql2Database)(root, settings),
    async transaction(work) {
      const connection = await (postgres ? root.connect() : root.getConnection());
      try {
        await connection.query('BEGIN');
        const result = await work(connection);
        await connection.query('COMMIT');
        return result;
      } catch (error) {
        await connection.query('ROLLBACK').catch(() => {});
        throw error;
      } finally {
        connection.release();
      }
    },
    run: (on, sql) => on.query(sql),
    close: () => endPool(root),
  };
}

export async function typeorm(url: string): Promise<Client> {
  const { DataSource } = await import('typeorm');
  const postgres = dialectOf(url) === 'postgres';
  const module = postgres ? await import('pg') : await import('mysql2');
  const options = {
    type: postgres ? 'postgres' : 'mariadb',
    url,
    driver: module.default,
    poolSize: POOL_SIZE,
  };
  const root = await new DataSource(options as any).initialize();
  return {
    root,
    database: (settings) => typeormDatabase(root, settings),
    transaction: (work) => root.transaction(work),
    run: (on, sql) => on.query(sql),
    close: () => root.destroy(),
  };
}

/** The class that `prisma generate` writes for a schema with no models. That command downloads an engine. */
async function prismaClass(provider: string): Promise<any> {
  const { getPrismaClient } = await import('@prisma/client/runtime/client');
  const compiler = `@prisma/client/runtime/query_compiler_fast_bg.${provider}`;
  return getPrismaClient({
    activeProvider: provider as any,
    inlineSchema: `datasource db {\n  provider = "${provider}"\n}\n`,
    runtimeDataModel: { models: {}, enums: {}, types: {} },
    parameterizationSchema: { strings: [], graph: 'AAAA' },
    previewFeatures: [],
    clientVersion: '7',
    engineVersion: '',
    compilerWasm: {
      importName: './query_compiler_fast_bg.js',
      getRuntime: () => import(`${compiler}.mjs`),
      async getQueryCompilerWasmModule() {
        const { wasm } = await import(`${compiler}.wasm-base64.mjs`);
        return new WebAssembly.Module(Buffer.from(wasm, 'base64'));
      },
    },
  });
}

async function prisma(url: string): Promise<Client> {
  const postgres = dialectOf(url) === 'postgres';
  const adapter = postgres
    ? new (await import('@prisma/adapter-pg')).PrismaPg({ connectionString: url })
    : new (await import('@prisma/adapter-mariadb')).PrismaMariaDb(url.replace('mysql:', 'mariadb:'));
  const PrismaClient = await prismaClass(postgres ? 'postgresql' : 'mysql');
  const root = new PrismaClient({ adapter });
  return {
    root,
    database: (settings) => prismaDatabase(root, settings),
    transaction: (work) => root.$transaction(work, { maxWait: 60_000, timeout: 60_000 }),
    run: async (on, sql) => on.$executeRawUnsafe(sql),
    close: () => root.$disconnect(),
  };
}

async function drizzle(url: string): Promise<Client> {
  const { sql } = await import('drizzle-orm');
  const pool = await driverPool(url);
  const module: any = await import(
    `drizzle-orm/${dialectOf(url) === 'postgres' ? 'node-postgres' : 'mysql2'}`
  );
  const root = module.drizzle(pool);
  return {
    root,
    database: (settings) => drizzleDatabase(root, settings),
    transaction: (work) => root.transaction(work),
    run: async (on, text) => on.execute(sql.raw(text)),
    close: () => endPool(pool),
  };
}

async function kysely(url: string): Promise<Client> {
  const { CamelCasePlugin, Kysely, MysqlDialect, PostgresDialect, sql } = await import('kysely');
  const pool = await driverPool(url);
  const postgres = dialectOf(url) === 'postgres';
  // As the manual asks: Kysely hides its pool from the adapter.
  if (postgres) pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
  const dialect = postgres ? new PostgresDialect({ pool }) : new MysqlDialect({ pool: pool.pool });
  const root = new Kysely({ dialect, plugins: [new CamelCasePlugin()] });
  return {
    root,
    database: (settings) => kyselyDatabase(root, settings),
    transaction: (work) => root.transaction().execute(work),
    run: (on, text) => sql.raw(text).execute(on),
    close: () => root.destroy(),
  };
}

export const CLIENTS = {
  'the plain driver': driver,
  TypeORM: typeorm,
  Prisma: prisma,
  Drizzle: drizzle,
  Kysely: kysely,
};
