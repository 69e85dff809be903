import { Injectable, NotFoundException } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Decimal } from 'decimal.js';
import { Cacheable, CacheEvict } from 'memcached-ring/nest';
import { Repository } from 'typeorm';
import { ListProductsDto } from './list-products.dto.js';
import { Product } from './product.entity.js';
import { UpdateProductDto } from './update-product.dto.js';

@Injectable()
export class ProductsService {
  constructor(@InjectRepository(Product) private readonly products: Repository<Product>) {}

  @Cacheable({ ttl: '1m', tags: ['product-lists'] })
  async list({ category, page, size }: ListProductsDto): Promise<Product[]> {
    return this.products.find({
      where: category === undefined ? {} : { category: { name: category } },
      relations: { category: true },
      order: { id: 'ASC' },
      skip: (page - 1) * size,
      take: size,
    });
  }

  @Cacheable({ ttl: '10m', tags: (id) => [`product:${id}`] })
  async find(id: number): Promise<Product> {
    const product = await this.products.findOne({
      where: { id },
      relations: { category: true, reviews: true },
      order: { reviews: { id: 'ASC' } },
    });
    if (!product) throw new NotFoundException(`There is no product ${id}.`);
    return product;
  }

  @CacheEvict({ tags: (id) => [`product:${id}`, 'product-lists'] })
  async update(id: number, { price }: UpdateProductDto): Promise<void> {
    const { affected } = await this.products.update(id, { price: new Decimal(price) });
    if (affected === 0) throw new NotFoundException(`There is no product ${id}.`);
  }
}
