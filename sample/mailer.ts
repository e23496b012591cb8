import { Injectable, Logger } from '@nestjs/common';
import { Subscribe } from 'nestjs-amqp-broker';
import { Invoice } from './schemas.js';

/** Prints a line where a real one would send an email. */
@Injectable()
export class Mailer {
  private readonly logger = new Logger('Mailer');

  @Subscribe('invoices', { schema: Invoice })
  send({ orderId, customer }: Invoice): void {
    this.logger.log(`Order ${orderId}: invoice sent to ${customer}`);
  }
}
