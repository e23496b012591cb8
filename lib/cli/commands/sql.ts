import { reasonOf } from '../../common/thrown.js';
import { DIALECTS } from '../../database/dialect.js';
import { checkSettings } from '../../database/settings.js';
import { additionStatements, FORMAT, formatStatements } from '../../database/tables/format.js';
import { tablesOf } from '../../database/tables/names.js';
import { UsageError } from '../arguments.js';
import type { Command } from '../command.js';

export const sql: Command = {
  name: 'sql',
  operands: ['<dialect>'],
  summary: 'Print the SQL that creates the outbox and the inbox, for postgres or mysql',
  options: ['outbox-table', 'inbox-table'],
  examples: ['sql postgres', 'sql mysql --outbox-table shop_outbox --inbox-table shop_inbox'],

  async run([dialect], values, context) {
    if (dialect !== 'postgres' && dialect !== 'mysql')
      throw new UsageError('The dialect must be postgres, or mysql, which is also for MariaDB.');
    const names = { outboxTable: values['outbox-table'], inboxTable: values['inbox-table'] };
    try {
      checkSettings(names);
    } catch (error) {
      throw new UsageError(reasonOf(error));
    }
    const tables = tablesOf(DIALECTS[dialect], names);
    const statements = [formatStatements, additionStatements].flatMap((of) => of(DIALECTS[dialect], tables));
    const lines = statements.flatMap((statement) => `${statement};`.split('\n'));
    await context.report({ format: FORMAT, statements }, [
      `-- nestjs-amqp-broker, database format ${FORMAT}`,
      ...lines,
    ]);
  },
};
