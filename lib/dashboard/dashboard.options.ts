import type { IncomingHttpHeaders } from 'node:http';
import type { CanActivate, ConfigurableModuleAsyncOptions, Type } from '@nestjs/common';
import * as v from 'valibot';
import { callback, optionsObject } from '../client/check-options.js';

/** `change` is a replay, a deletion, a pause or a resume. All else is `read`. */
export type DashboardAction = 'read' | 'change';

/** The request of Express or Fastify. To reach its other fields, give the parameter your platform's own type. */
export interface DashboardRequest {
  headers: IncomingHttpHeaders;
}

/** What the factory of `registerAsync` returns. */
export interface AmqpDashboardOptions {
  /** Where the page is, below the app's global prefix. @default 'amqp' */
  path?: string;
  /**
   * Called for every request, after the guards. Only `true` lets the request in. Either this or `guards` is required.
   */
  authorize?(this: void, request: DashboardRequest, action: DashboardAction): boolean | Promise<boolean>;
  /** Names of fields, headers and properties whose values are not shown, in any case and at any depth. @default none */
  redact?: readonly string[];
  /** The `name` that was given to `forRoot`. @default the broker without a name */
  broker?: string;
  /** Look at a quorum error queue that this library has not declared, which spends its delivery limit. @default false */
  spendDeliveries?: boolean;
  /** Whoever may change may also edit a message's body before its replay. @default false */
  edit?: boolean;
}

/** What Nest has to know before it creates any provider. */
export interface AmqpDashboardGuards {
  /** These guards run after the global guards, as with `@UseGuards`. A change is always a POST. @default none */
  guards?: readonly (Type<CanActivate> | CanActivate)[];
  /** Put on the page's controller, such as `Public()` and `SkipThrottle()`. @default none */
  decorators?: readonly ClassDecorator[];
}

/** What `registerAsync` takes. A `useClass` or `useExisting` provider has a method `createAmqpDashboardOptions`. */
export type AmqpDashboardAsyncOptions = ConfigurableModuleAsyncOptions<
  AmqpDashboardOptions,
  'createAmqpDashboardOptions'
> &
  AmqpDashboardGuards &
  Pick<AmqpDashboardOptions, 'path'>;

export const dashboardSchema = optionsObject({
  path: v.string(),
  authorize: callback,
  redact: v.array(v.pipe(v.string(), v.minLength(1, 'a name'))),
  broker: v.string(),
  spendDeliveries: v.boolean(),
  edit: v.boolean(),
  decorators: v.never('!belongs next to useFactory, not in what it returns.'),
  guards: v.never('!belongs next to useFactory, not in what it returns.'),
});
