export type { DatabaseAdapter, DialectName } from './adapter.js';
export { customDatabase } from './adapters/custom.js';
export { drizzleDatabase } from './adapters/drizzle.js';
export { kyselyDatabase } from './adapters/kysely.js';
export { mysql2Database } from './adapters/mysql2.js';
export { pgDatabase } from './adapters/pg.js';
export { prismaDatabase } from './adapters/prisma.js';
export { typeormDatabase } from './adapters/typeorm.js';
export type { DatabaseSettings } from './settings.js';
