// An ordinary unit test: it has no cache module and no server, and the decorated methods simply run.
import { NotFoundException } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { getRepositoryToken } from '@nestjs/typeorm';
import { Decimal } from 'decimal.js';
import { ClsService } from 'nestjs-cls';
import { beforeEach, expect, test, vi } from 'vitest';
import { Product } from './product.entity.js';
import { ProductsService } from './products.service.js';

vi.mock('typeorm-transactional', () => ({ Transactional: () => () => {} }));

const repository = { findOne: vi.fn(), update: vi.fn() };
let service: ProductsService;

beforeEach(async () => {
  vi.resetAllMocks();
  const module = await Test.createTestingModule({
    providers: [
      ProductsService,
      { provide: getRepositoryToken(Product), useValue: repository },
      { provide: ClsService, useValue: { get: () => 'north' } },
    ],
  }).compile();
  service = module.get(ProductsService);
});

test('find gives the product, with its price after tax', async () => {
  repository.findOne.mockResolvedValue(Object.assign(new Product(), { id: 1, price: new Decimal('10') }));
  expect((await service.find(1)).priceWithTax).toBe('12.00');
});

test('find refuses a product that does not exist', async () => {
  repository.findOne.mockResolvedValue(null);
  await expect(service.find(1)).rejects.toThrow(NotFoundException);
});

test('update saves the new price', async () => {
  repository.findOne.mockResolvedValue({ price: new Decimal('4.50'), cost: new Decimal('1.75') });
  await service.update(1, { price: '4.50' });
  expect(repository.update).toHaveBeenCalledWith({ id: 1, tenant: 'north' }, { price: new Decimal('4.50') });
});
