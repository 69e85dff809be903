import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { onTestFinished } from 'vitest';

export const PLATFORMS = { Express: ExpressAdapter, Fastify: FastifyAdapter };

export function moduleOf(metadata) {
  @Module(metadata)
  class TestModule {}
  return TestModule;
}

/** Starts an app on loopback. `logged` has our lines in Nest's log, apart from the start-up lines in `announced`. */
export async function startApp(metadata, platform = 'Express', options = {}) {
  const [logged, announced] = [[], []];
  let isStarted = false;
  const note =
    (level) =>
    (message, ...rest) =>
      rest.includes('MemcachedRing') &&
      (level === 'log' && !isStarted ? announced : logged).push(`${level}: ${message}`);
  const logger = { log: note('log'), warn: note('warn'), error: note('error') };
  const app = await NestFactory.create(moduleOf(metadata), new PLATFORMS[platform](), {
    logger,
    abortOnError: false,
    forceCloseConnections: true,
    ...options,
  });
  await app.listen(0, '127.0.0.1');
  isStarted = true;
  onTestFinished(() => app.close());
  const url = await app.getUrl();
  const request = (path, headers = {}) => fetch(url + path, { headers });
  return { app, url, logged, announced, request, text: async (path) => (await request(path)).text() };
}
