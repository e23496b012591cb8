import { Server } from '@nestjs/microservices';

/** The major version of Nest in this run. `npm run test:package` runs some suites on 10 and 11. */
export const NEST = 'handleRequest' in Server.prototype ? 12 : 'status' in Server.prototype ? 11 : 10;
