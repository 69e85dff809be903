import { Injectable, NotFoundException, UnprocessableEntityException } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Decimal } from 'decimal.js';
import { Cacheable } from 'memcached-ring/nest';
import { ClsService } from 'nestjs-cls';
import { Repository } from 'typeorm';
import { Transactional } from 'typeorm-transactional';
import { ListProductsDto } from './list-products.dto.js';
import { Product } from './product.entity.js';
import { RepriceDto } from './reprice.dto.js';
import { UpdateProductDto } from './update-product.dto.js';

export interface Basket {
  products: Product[];
  total: string;
}

@Injectable()
export class ProductsService {
  constructor(
    @InjectRepository(Product) private readonly products: Repository<Product>,
    private readonly cls: ClsService,
  ) {}

  private get tenant(): string {
    return this.cls.get('tenant');
  }

  @Cacheable({ ttl: '1m', tables: ['product', 'category'] })
  async list({ category, page, size }: ListProductsDto): Promise<Product[]> {
    return this.products.find({
      where: { tenant: this.tenant, ...(category !== undefined && { category: { name: category } }) },
      relations: { category: true },
      order: { id: 'ASC' },
      skip: (page - 1) * size,
      take: size,
    });
  }

  @Cacheable({ ttl: '10m', tables: ['product', 'category', 'review'] })
  async find(id: number): Promise<Product> {
    const product = await this.products.findOne({
      where: { id, tenant: this.tenant },
      relations: { category: true, reviews: true },
      order: { reviews: { id: 'ASC' } },
    });
    if (!product) throw new NotFoundException(`There is no product ${id}.`);
    return product;
  }

  /** This makes no query of its own, so it names no table. It gets those of the `find` calls that it makes. */
  @Cacheable({ ttl: '10m' })
  async basket(ids: number[]): Promise<Basket> {
    const products = await Promise.all(ids.map((id) => this.find(id)));
    return { products, total: Decimal.sum(0, ...products.map(({ price }) => price)).toFixed(2) };
  }

  /** The commit evicts every result that names the table `product`. */
  @Transactional()
  async update(id: number, { price }: UpdateProductDto): Promise<Product> {
    await this.products.update({ id, tenant: this.tenant }, { price: new Decimal(price) });
    // A call in a transaction runs uncached. So `find` sees the new price, and nobody else does before the commit.
    const product = await this.find(id);
    if (product.price.lessThan(product.cost)) throw new UnprocessableEntityException(`${price} is too low.`);
    return product;
  }

  /** Makes all of the changes, or none. A rollback evicts nothing. */
  @Transactional()
  async reprice({ changes }: RepriceDto): Promise<void> {
    for (const change of changes) await this.update(change.id, change);
  }
}
