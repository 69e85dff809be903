import { Type } from 'class-transformer';
import { IsArray, IsInt, ValidateNested } from 'class-validator';
import { UpdateProductDto } from './update-product.dto.js';

class PriceChange extends UpdateProductDto {
  @IsInt()
  id: number;
}

export class RepriceDto {
  @IsArray()
  @ValidateNested({ each: true })
  @Type(() => PriceChange)
  changes: PriceChange[];
}
