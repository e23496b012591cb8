// What leans on Nest's internals, and so may differ between its versions.
import {
  Global,
  Inject,
  Injectable,
  Module,
  ParseIntPipe,
  Scope,
  UseGuards,
  type CanActivate,
  type ExecutionContext,
  type ModuleMetadata,
} from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { Test, type TestingModule } from '@nestjs/testing';
import { AmqpModule, Broker, Message, Payload, Subscribe } from 'nestjs-amqp-broker';
import { AmqpTestKit } from 'nestjs-amqp-broker/testing';
import { filter, firstValueFrom } from 'rxjs';

let app: TestingModule | undefined;

async function boot({ imports = [], providers }: ModuleMetadata) {
  const amqp = new AmqpTestKit({ timeout: 30_000 });
  const builder = Test.createTestingModule({ imports: [AmqpModule.forRoot({}), ...imports], providers });
  app = await amqp.attach(builder).compile();
  await app.init();
  return amqp;
}

async function close() {
  const closing = app?.close();
  app = undefined;
  await closing;
}

afterEach(close);

@Injectable()
class Staff {
  readonly names = ['ada'];
}

@Injectable()
class StaffGuard implements CanActivate {
  constructor(private readonly staff: Staff) {}

  canActivate(context: ExecutionContext) {
    return this.staff.names.includes(context.getArgByIndex<Message>(1).headers.user as string);
  }
}

describe.each(['class', 'factory'])('A handler of a %s provider', (kind) => {
  it('runs behind its guard and its pipe', async () => {
    const seen: unknown[] = [];
    @Injectable()
    class Refunds {
      @Subscribe('refunds')
      @UseGuards(StaffGuard)
      refund(@Payload('amount', ParseIntPipe) amount: number) {
        seen.push(amount);
      }
    }
    const provider = kind === 'class' ? Refunds : { provide: Refunds, useFactory: () => new Refunds() };
    const amqp = await boot({ providers: [Staff, provider] });
    const refund = (user: string, amount: string) =>
      amqp.deliver('refunds', { amount }, { headers: { user } });

    expect(await refund('eve', '5')).toMatchObject({ status: 'park', error: { code: 'FORBIDDEN' } });
    expect(await refund('ada', 'five')).toMatchObject({ status: 'park', error: { name: 'ValidationError' } });
    expect(await refund('ada', '5')).toMatchObject({ status: 'ack' });
    expect(seen).toEqual([5]);
  });
});

it('makes a request-scoped handler for each message', async () => {
  const seen = new Map<object, unknown>();
  @Injectable({ scope: Scope.REQUEST })
  class Tenant {
    constructor(@Inject(REQUEST) readonly message: Message) {}
  }
  @Injectable()
  class Reports {
    constructor(private readonly tenant: Tenant) {}

    @Subscribe('reports')
    write() {
      seen.set(this, this.tenant.message.headers.tenant);
    }
  }
  const amqp = await boot({ providers: [Tenant, Reports] });

  for (const tenant of ['north', 'south']) await amqp.deliver('reports', {}, { headers: { tenant } });

  expect([...seen.values()]).toEqual(['north', 'south']);
});

it.each(['plain', 'global'])(
  'drains before a %s module is destroyed, and publishes until it is',
  async (kind) => {
    const steps: string[] = [];
    let started!: () => void;
    const running = new Promise<void>((resolve) => (started = resolve));

    @Injectable()
    class Worker {
      constructor(private readonly broker: Broker) {}

      async onModuleInit() {
        await this.broker.publish('jobs', 'first');
        steps.push('published at start');
      }

      onApplicationBootstrap() {
        steps.push('bootstrapped');
      }

      @Subscribe('jobs')
      async work() {
        steps.push('handler started');
        started();
        await firstValueFrom(this.broker.events$.pipe(filter(({ type }) => type === 'cancelled')));
        steps.push('handler finished');
      }

      onModuleDestroy() {
        steps.push('destroyed');
      }

      async onApplicationShutdown() {
        await this.broker.publish('jobs', 'last');
        steps.push('published at shutdown');
      }
    }
    @Module({ providers: [Worker] })
    class WorkerModule {}
    if (kind === 'global') Global()(WorkerModule);

    await boot({ imports: [WorkerModule] });
    await running;
    await close();

    expect(steps).toEqual([
      'published at start',
      'bootstrapped',
      'handler started',
      'handler finished',
      'destroyed',
      'published at shutdown',
    ]);
  },
);

it('names the missing package when telemetry is on without it', async () => {
  const imports = [AmqpModule.forRoot({ url: 'memory://', telemetry: true })];
  await expect(Test.createTestingModule({ imports }).compile()).rejects.toThrow(
    'npm install @opentelemetry/api',
  );
});
