import type { IncomingMessage } from 'node:http';
import { BadRequestException } from '@nestjs/common';
import type { ClsService } from 'nestjs-cls';

/** Keeps the tenant for the rest of the request. A real shop would take it from the session, and not trust a header. */
export function noteTenant(cls: ClsService, request: IncomingMessage): void {
  const tenant = request.headers['x-tenant'];
  if (!tenant) throw new BadRequestException('Name a tenant in the header x-tenant.');
  cls.set('tenant', tenant);
}
