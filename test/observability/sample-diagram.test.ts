import { readFileSync, writeFileSync } from 'node:fs';
import { expect, it } from '@jest/globals';
import { Test } from '@nestjs/testing';
import { createMermaidDiagram } from 'nestjs-amqp-broker';
import { AppModule } from '../../sample/app.module.js';

const README = new URL('../../sample/README.md', import.meta.url);
const SECTION = /(?<=<!-- diagram -->)[^]*(?=<!-- \/diagram -->)/;

it("finds the sample's diagram in its README (UPDATE_DIAGRAM=1 writes it there)", async () => {
  delete process.env.SHOP_PREFIX;
  const app = await Test.createTestingModule({ imports: [AppModule] }).compile();
  const section = `\n\n\`\`\`mermaid\n${createMermaidDiagram(app)}\n\`\`\`\n\n`;
  await app.close();
  const read = () => readFileSync(README, 'utf8');

  if (process.env.UPDATE_DIAGRAM)
    writeFileSync(
      README,
      read().replace(SECTION, () => section),
    );

  expect(SECTION.exec(read())?.[0]).toBe(section);
});
