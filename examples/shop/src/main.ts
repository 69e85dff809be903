import { NestFactory } from '@nestjs/core';
import { initializeTransactionalContext, StorageDriver } from 'typeorm-transactional';
import { AppModule } from './app.module.js';

initializeTransactionalContext({ storageDriver: StorageDriver.AUTO });
const app = await NestFactory.create(AppModule, { logger: ['error', 'warn'] });
await app.listen(0, '127.0.0.1');

// The process that started this one learns the address, and ends the app by disconnecting.
process.send?.(await app.getUrl());
process.once('disconnect', () => app.close());
