// Installs the release of RabbitMQ that TEST_RABBITMQ names, ahead of the tests that need it.
import { installChosenRelease } from './releases.js';

await installChosenRelease();
