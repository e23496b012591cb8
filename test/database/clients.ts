import * as adapters from 'nestjs-amqp-broker/database';
import { dialectOf } from '../support/database-server.js';

/** A real client, used the way its own manual says. */
export interface Client {
  /** What the adapter is given. */
  root: any;
  database(settings?: object): any;
  transaction(work: (tx: any) => Promise<unknown>): Promise<unknown>;
  /** A transaction within `tx`, which is a savepoint. */
  nested(tx: any, work: (inner: any) => Promise<unknown>): Promise<unknown>;
  /** `on` is a transaction, or `root`. */
  run(on: any, sql: string): Promise<unknown>;
  close(): Promise<unknown>;
}

export interface ClientOptions {
  poolSize?: number;
  /** On PostgreSQL, for the clients in `CLIENTS_WITH_SCHEMA`. */
  schema?: string;
  /** For the plain driver: statements that each new connection runs. */
  session?: string[];
}

export type Open = (url: string, options?: ClientOptions) => Promise<Client>;

export const POOL_SIZE = 10;

const isPostgres = (url: string) => dialectOf(url) === 'postgres';

async function driverPool(url: string, { poolSize = POOL_SIZE, session = [] }: ClientOptions): Promise<any> {
  const setUp = (connection) => session.forEach((statement) => connection.query(statement));
  if (!isPostgres(url)) {
    const { createPool } = await import('mysql2/promise');
    return createPool({ uri: url, connectionLimit: poolSize }).on('connection', setUp);
  }
  const { default: pg } = await import('pg');
  return new pg.Pool({ connectionString: url, max: poolSize }).on('connect', setUp);
}

/** pg resolves before its sockets have closed, and dropping the database then breaks them. */
function endPool(pool): Promise<unknown> {
  return pool.on('error', () => {}).end();
}

/** For a client that has no nested transactions of its own. */
const savepointWith = (run: Client['run']) => async (tx, work) => {
  await run(tx, 'SAVEPOINT nested');
  try {
    await work(tx);
    await run(tx, 'RELEASE SAVEPOINT nested');
  } catch (error) {
    await run(tx, 'ROLLBACK TO SAVEPOINT nested');
    throw error;
  }
};

/** pg or mysql2. */
export const driver: Open = async (url, options = {}) => {
  const root = await driverPool(url, options);
  const run = (on, sql) => on.query(sql);
  return {
    root,
    database: (settings) => (isPostgres(url) ? adapters.pgDatabase : adapters.mysql2Database)(root, settings),
    async transaction(work) {
      const connection = await (isPostgres(url) ? root.connect() : root.getConnection());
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
    nested: savepointWith(run),
    run,
    close: () => endPool(root),
  };
};

/** An adapter of the app's own, which knows no more than the interface asks, and answers nothing at once. */
const custom: Open = async (url, options = {}) => {
  const client = await driver(url, options);
  client.root
    .on('error', () => {})
    .on('acquire', (one) => one.removeAllListeners('error').on('error', () => {}));
  const adapter: adapters.DatabaseAdapter<any> = {
    dialect: dialectOf(url),
    poolSize: options.poolSize,
    transaction: client.transaction,
    async query(tx, sql, values) {
      const result = await (tx ?? client.root).query(sql, values);
      return isPostgres(url) ? result.rows : result[0];
    },
    isTransaction: async (value) => 'release' in value,
  };
  return { ...client, database: (settings) => adapters.customDatabase(adapter, settings) };
};

export const typeorm: Open = async (url, { poolSize = POOL_SIZE, schema } = {}) => {
  const { DataSource } = await import('typeorm');
  const module = isPostgres(url) ? await import('pg') : await import('mysql2');
  const options = {
    type: isPostgres(url) ? 'postgres' : 'mysql',
    url,
    driver: module.default,
    poolSize,
    schema,
  };
  const root = await new DataSource(options as any).initialize();
  return {
    root,
    database: (settings) => adapters.typeormDatabase(root, settings),
    transaction: (work) => root.transaction(work),
    nested: (tx, work) => tx.transaction(work),
    run: (on, sql) => on.query(sql),
    close: () => root.destroy(),
  };
};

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

const prisma: Open = async (url, { poolSize = POOL_SIZE, schema } = {}) => {
  const adapter = isPostgres(url)
    ? new (await import('@prisma/adapter-pg')).PrismaPg({ connectionString: url, max: poolSize }, { schema })
    : new (await import('@prisma/adapter-mariadb')).PrismaMariaDb(
        `${url.replace('mysql:', 'mariadb:')}?connectionLimit=${poolSize}`,
      );
  const PrismaClient = await prismaClass(isPostgres(url) ? 'postgresql' : 'mysql');
  const root = new PrismaClient({ adapter });
  return {
    root,
    database: (settings) => adapters.prismaDatabase(root, settings),
    transaction: (work) => root.$transaction(work, { maxWait: 60_000, timeout: 60_000 }),
    nested: (tx, work) => tx.$transaction(work),
    run: async (on, sql) => on.$executeRawUnsafe(sql),
    close: () => root.$disconnect(),
  };
};

async function drizzleOn(driverName: string, pool, close): Promise<Client> {
  const { sql } = await import('drizzle-orm');
  const module: any = await import(`drizzle-orm/${driverName}`);
  const root = module.drizzle(pool);
  return {
    root,
    database: (settings) => adapters.drizzleDatabase(root, settings),
    transaction: (work) => root.transaction(work),
    nested: (tx, work) => tx.transaction(work),
    run: async (on, text) => on.execute(sql.raw(text)),
    close,
  };
}

const drizzle: Open = async (url, options = {}) => {
  const pool = await driverPool(url, options);
  return drizzleOn(isPostgres(url) ? 'node-postgres' : 'mysql2', pool, () => endPool(pool));
};

const postgresJs: Open = async (url, { poolSize = POOL_SIZE } = {}) => {
  const { default: postgres } = await import('postgres');
  const root = postgres(url, { max: poolSize, transform: postgres.camel });
  return {
    root,
    database: (settings) => adapters.postgresJsDatabase(root, settings),
    transaction: (work) => root.begin(work),
    nested: (tx, work) => tx.savepoint(work),
    run: async (on, text) => on.unsafe(text),
    close: () => root.end(),
  };
};

const drizzleOnPostgresJs: Open = async (url, options) => {
  const { root, close } = await postgresJs(url, options);
  return drizzleOn('postgres-js', root, close);
};

const kysely: Open = async (url, options = {}) => {
  const { CamelCasePlugin, Kysely, MysqlDialect, PostgresDialect, sql } = await import('kysely');
  const pool = await driverPool(url, options);
  // As the manual asks: Kysely hides its pool from the adapter.
  if (isPostgres(url)) pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
  const dialect = isPostgres(url) ? new PostgresDialect({ pool }) : new MysqlDialect({ pool: pool.pool });
  const plain = new Kysely({ dialect, plugins: [new CamelCasePlugin()] });
  const root = options.schema ? plain.withSchema(options.schema) : plain;
  const run = (on, text) => sql.raw(text).execute(on);
  return {
    root,
    database: (settings) => adapters.kyselyDatabase(root, settings),
    transaction: (work) => root.transaction().execute(work),
    nested: savepointWith(run),
    run,
    close: () => root.destroy(),
  };
};

const knex: Open = async (url, { poolSize = POOL_SIZE } = {}) => {
  const { default: create } = await import('knex');
  const quiet = { warn() {}, error() {} };
  const client = isPostgres(url) ? 'pg' : 'mysql2';
  const root = create({ client, connection: url, pool: { min: 0, max: poolSize }, log: quiet });
  return {
    root,
    database: (settings) => adapters.knexDatabase(root, settings),
    transaction: (work) => root.transaction(work),
    nested: (tx, work) => tx.transaction(work),
    run: async (on, sql) => on.raw(sql),
    close: () => root.destroy(),
  };
};

const mikroOrm: Open = async (url, { poolSize = POOL_SIZE, schema } = {}) => {
  const { MikroORM }: any = await import(isPostgres(url) ? '@mikro-orm/postgresql' : '@mikro-orm/mysql');
  const orm = await MikroORM.init({
    clientUrl: url,
    schema,
    pool: { min: 0, max: poolSize },
    entities: [],
    discovery: { warnWhenNoEntities: false },
    driverOptions: { log: { warn() {}, error() {} } },
  });
  return {
    root: orm.em.fork(),
    database: (settings) => adapters.mikroOrmDatabase(orm, settings),
    transaction: (work) => orm.em.fork().transactional(work),
    nested: (tx, work) => tx.transactional(work),
    run: (on, sql) => on.execute(sql),
    close: () => orm.close(),
  };
};

const sequelize: Open = async (url, { poolSize = POOL_SIZE, schema } = {}) => {
  const { Sequelize } = await import('sequelize');
  const root = new Sequelize(url, { logging: false, pool: { max: poolSize }, schema });
  return {
    root,
    database: (settings) => adapters.sequelizeDatabase(root, settings),
    transaction: (work) => root.transaction(work),
    nested: (transaction, work) => root.transaction({ transaction }, work),
    run: (on, sql) => root.query(sql, on === root ? {} : { transaction: on }),
    close: () => root.close(),
  };
};

export const CLIENTS_WITH_SCHEMA = {
  TypeORM: typeorm,
  Prisma: prisma,
  Kysely: kysely,
  MikroORM: mikroOrm,
  Sequelize: sequelize,
};

export const CLIENTS = {
  'the plain driver': driver,
  'an adapter of its own': custom,
  Drizzle: drizzle,
  Knex: knex,
  ...CLIENTS_WITH_SCHEMA,
};

export const POSTGRES_CLIENTS = { 'postgres.js': postgresJs, 'Drizzle on postgres.js': drizzleOnPostgresJs };
