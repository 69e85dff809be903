import { Body, Controller, Get, HttpCode, Param, ParseIntPipe, Patch, Query } from '@nestjs/common';
import { BasketDto } from './basket.dto.js';
import { ListProductsDto } from './list-products.dto.js';
import { Product } from './product.entity.js';
import { type Basket, ProductsService } from './products.service.js';
import { RepriceDto } from './reprice.dto.js';
import { UpdateProductDto } from './update-product.dto.js';

@Controller('products')
export class ProductsController {
  constructor(private readonly products: ProductsService) {}

  @Get()
  list(@Query() query: ListProductsDto): Promise<Product[]> {
    return this.products.list(query);
  }

  @Get('basket')
  basket(@Query() { ids }: BasketDto): Promise<Basket> {
    return this.products.basket(ids);
  }

  @Get(':id')
  find(@Param('id', ParseIntPipe) id: number): Promise<Product> {
    return this.products.find(id);
  }

  @Patch()
  @HttpCode(204)
  reprice(@Body() body: RepriceDto): Promise<void> {
    return this.products.reprice(body);
  }

  @Patch(':id')
  update(@Param('id', ParseIntPipe) id: number, @Body() changes: UpdateProductDto): Promise<Product> {
    return this.products.update(id, changes);
  }
}
