export { basicAuth } from './basic-auth.js';
export { AmqpDashboardModule } from './dashboard.module.js';
export type {
  AmqpDashboardAsyncOptions,
  AmqpDashboardGuards,
  AmqpDashboardOptions,
  DashboardAction,
  DashboardRequest,
} from './dashboard.options.js';
